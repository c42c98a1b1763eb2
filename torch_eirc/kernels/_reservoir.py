"""One reservoir ready for the fused loops: its layout, its work arrays and its threads."""

from typing import Any

import numpy as np

from .._threads import for_each
from ..functional._network import Network
from ._loops import Neurons, run_group
from ._matrix import Array, aligned_zeros, pack, rounded_up
from ._team import with_team
from ._vector import LINE_BYTES

_WORTH_A_THREAD = 500_000  # link visits; waking a thread takes about as long


class Reservoir:
    """Member `member` of `network`, or its transpose for the backward pass."""

    def __init__(self, network: Network, member: int, transposed: bool = False) -> None:
        arrays: Any = Network._make(tensor.numpy()[member] for tensor in network)
        count, channels = arrays.input_weight.shape
        self.arrays, self.dtype = arrays, arrays.link_weight.dtype
        self.width = LINE_BYTES // self.dtype.itemsize
        padded = rounded_up(count)
        self.size = padded + rounded_up(channels)
        leak = self._padded(arrays.leak)
        self.neurons = Neurons(
            count, padded, float(arrays.steepness), self._padded(arrays.threshold), leak
        )

        driven, channel = np.nonzero(arrays.input_weight)
        rows = np.concatenate([arrays.link_target, driven], dtype=np.int32)
        columns = np.concatenate([arrays.link_source, padded + channel], dtype=np.int32)
        weights = np.concatenate([arrays.link_weight, arrays.input_weight[driven, channel]])
        plastic = np.concatenate([arrays.link_inhibitory, np.zeros(len(driven), bool)])
        if transposed:
            rows, columns, leak = columns, rows, np.zeros_like(leak)
        self.matrix, self._places = pack(rows, columns, weights, plastic, leak)

    def _padded(self, values: Array) -> Array:
        result = np.zeros(self.size, self.dtype)
        result[: len(values)] = values
        return result

    def link_weight(self) -> Array:
        """The weights as they are now, in the network's own order."""
        weight, inhibitory = self.arrays.link_weight.copy(), self.arrays.link_inhibitory
        weight[inhibitory] = self.matrix.weights[self._places[: len(weight)][inhibitory]]
        return weight

    def lanes(self, sequences: int) -> int:
        return 1 if sequences == 1 else self.width

    def zeros(self, rows: int, width: int) -> Array:
        return aligned_zeros(rows * width, self.dtype).reshape(rows, width)

    def call(
        self, loop: Any, source: Array, state: Array, first: Array, length: Array, *rest: Any
    ) -> None:
        """Run one of the loops on these sequences together."""
        lanes, steps = self.lanes(len(state)), int(length.max())
        groups = -(-len(state) // lanes)
        x, v = self.zeros(groups, self.size * lanes), self.zeros(groups, self.size * lanes)

        def lead(team: Array) -> None:
            loop(
                self.matrix, self.neurons, x, v, lanes, team, source, state, first, length, steps,
                *rest,
            )  # fmt: skip

        with_team(lead, self.matrix, x, v, lanes, steps)

    def for_groups(self, work: Any, length: Array) -> None:
        """Call `work(slice)` on each group of sequences, in parallel where that pays."""
        count = len(length)
        width = 1 if count <= 2 else self.width  # a line costs about three single sequences
        visits = int(length.sum()) * len(self.matrix.weights)
        groups = [slice(start, start + width) for start in range(0, count, width)]
        for_each(work, groups, parallel=visits > _WORTH_A_THREAD * width)

    def run(self, inputs: Array, state: Array, first: Array, length: Array, rates: Array) -> None:
        """Fill the sequences' rows of `rates`, and advance `state` in place."""

        def work(group: slice) -> None:
            square = self.zeros(self.width, self.width)
            self.call(run_group, inputs, state[group], first[group], length[group], rates, square)

        self.for_groups(work, length)
