"""One reservoir ready for the fused loops: its layout, its work arrays and its threads."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ..._threads import for_each, stop_if_abandoned, thread_count
from ...functional._network import Network
from ._lanes import Neurons
from ._loops import Group, Sequences, run_group
from ._matrix import Array, pack, rounded_up
from ._memory import aligned_zeros
from ._team import with_team
from ._vector import LINE_BYTES

_WORTH_A_THREAD = 500_000  # link visits; waking a thread takes about as long
_VISITS_IN_A_LEG = 100_000_000  # a tenth of a second or so
_REMEMBERED_LINKS = 300_000  # in one reservoir; all together get eight times as many
_recent: "deque[tuple[tuple[Any, ...], Reservoir]]" = deque(maxlen=32)


def member_arrays(network: Network, member: int) -> Any:
    """One member of `network`, as NumPy views."""
    return Network._make(tensor.numpy()[member] for tensor in network)


def shared_reservoir(arrays: Any) -> "Reservoir":
    """A `Reservoir` to read only. Laying one out costs dozens of steps, so recent ones are reused.

    They are recognised by their whole content, so no way of changing a weight leaves one stale.
    """
    if _is_large(arrays):
        return Reservoir(arrays)
    key = tuple([array.tobytes() for array in arrays])
    for known, reservoir in tuple(_recent):
        if known == key:
            return reservoir
    reservoir = Reservoir(arrays)
    _recent.appendleft((key, reservoir))
    while sum(len(kept.matrix.weights) for _, kept in tuple(_recent)[1:]) > 8 * _REMEMBERED_LINKS:
        _recent.pop()
    return reservoir


def shared_transpose(arrays: Any, forth: "Reservoir | None" = None) -> "Reservoir":
    """Likewise for the backward pass. It is kept with `forth`, the arrays' `shared_reservoir`."""
    if forth is None and _is_large(arrays):
        return Reservoir(arrays, transposed=True)
    forth = forth or shared_reservoir(arrays)
    forth.transpose = forth.transpose or Reservoir(arrays, transposed=True)
    return forth.transpose


def _is_large(arrays: Any) -> bool:
    return len(arrays.link_weight) + arrays.input_weight.size > _REMEMBERED_LINKS


def legs(steps: int, visits: int) -> Iterator[tuple[int, int]]:
    """Cut `steps` of so many `visits` each into spans. Python hears Ctrl-C only between them."""
    most = max(1, _VISITS_IN_A_LEG // visits)
    for start in range(0, max(steps, 1), most):
        stop_if_abandoned()
        yield start, min(start + most, steps)


class Reservoir:
    """The reservoir in `member_arrays`, or its transpose for the backward pass."""

    def __init__(self, arrays: Any, transposed: bool = False) -> None:
        self.transpose: Reservoir | None = None
        count, channels = arrays.input_weight.shape
        self.dtype = arrays.link_weight.dtype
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

    def link_weight(self, arrays: Any) -> Array:
        """The weights as they are now, in the order of the `arrays` they came from."""
        packed = self.matrix.weights[
            self._places[: len(arrays.link_weight)][arrays.link_inhibitory]
        ]
        weight = arrays.link_weight.copy()
        weight[arrays.link_inhibitory] = packed
        return weight

    def lanes(self, sequences: int) -> int:
        return 1 if sequences == 1 else self.width * (1 if sequences <= self.width else 2)

    def zeros(self, rows: int, width: int) -> Array:
        return aligned_zeros(rows * width, self.dtype).reshape(rows, width)

    def call(
        self, loop: Any, source: Array, state: Array, first: Array, length: Array, *rest: Any
    ) -> None:
        """Run one of the loops on these sequences together."""
        lanes, steps = self.lanes(len(state)), int(length.max())
        groups = -(-len(state) // lanes)
        x, v = self.zeros(2 * groups, self.size * lanes).reshape(2, groups, -1)
        visits = (len(self.matrix.weights) + self.size) * groups * (1 if lanes == 1 else 2)

        def lead(sequences: Sequences, team: Array) -> None:
            loop(Group(self.matrix, self.neurons, x, v, lanes, team), sequences, *rest)

        for leg in legs(steps, visits):
            sequences = Sequences(source, state, first, length, steps, *leg)
            with_team(partial(lead, sequences), self.matrix, x, v, lanes, steps)

    def for_groups(self, work: Any, length: Array) -> None:
        """Call `work(slice)` on each group of sequences, in parallel where that pays."""
        count = len(length)
        if count <= 2:  # a line costs about three single sequences
            width = 1
        else:  # two lines together are quicker, if that still leaves work for every thread
            width = self.width * (2 if count > 1.5 * self.width * thread_count() else 1)
        visits = int(length.sum()) * len(self.matrix.weights)
        groups = [slice(start, start + width) for start in range(0, count, width)]
        for_each(work, groups, parallel=visits > _WORTH_A_THREAD * width)

    def run(self, inputs: Array, state: Array, first: Array, length: Array, rates: Array) -> None:
        """Fill the sequences' rows of `rates`, and advance `state` in place."""

        def work(group: slice) -> None:
            square = np.empty(2 * self.width**2, self.dtype)
            self.call(run_group, inputs, state[group], first[group], length[group], rates, square)

        self.for_groups(work, length)
