"""One reservoir ready for the fused loops: its layout, its work arrays and its threads."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...._runtime._threads import for_each, stop_if_abandoned, thread_count
from .._diagonals import TOGETHER, pack_diagonals
from .._ellpack import Array, pack, rounded_up
from .._lanes import Neurons
from .._memory import aligned_zeros
from .._simd import LINE_BYTES, STRIP_BYTES
from .._team import with_team
from ._loops import Group, Sequences, run_group

_WORTH_A_THREAD = 500_000  # link visits; waking a thread takes about as long
_VISITS_PER_CHUNK = 100_000_000  # a tenth of a second or so


def chunk_steps(visits: int) -> int:
    return max(1, _VISITS_PER_CHUNK // visits)


def chunks(steps: int, visits: int) -> Iterator[tuple[int, int]]:
    """Cut `steps` of so many `visits` each into chunks. Python sees Ctrl-C only between them."""
    most = chunk_steps(visits)
    for start in range(0, max(steps, 1), most):
        stop_if_abandoned()
        yield start, min(start + most, steps)


class Reservoir:
    """The reservoir in `member_arrays`, or its transpose for the backward pass."""

    def __init__(self, arrays: Any, transposed: bool = False, adapting: bool = False) -> None:
        self._describe(arrays, rounded_up(len(arrays.leak)))
        padded, leak = self.neurons.padded, self.neurons.leak
        driven, channel = np.nonzero(arrays.input_weight)
        rows = np.concatenate([arrays.link_target, driven], dtype=np.int32)
        columns = np.concatenate([arrays.link_source, padded + channel], dtype=np.int32)
        weights = np.concatenate([arrays.link_weight, arrays.input_weight[driven, channel]])
        plastic = np.concatenate([arrays.link_inhibitory, np.zeros(len(driven), bool)])
        if transposed:
            rows, columns, leak = columns, rows, np.zeros_like(leak)
        matrix, places = pack(rows, columns, weights, plastic, leak)
        self.matrix: Any = matrix
        self._places = places if adapting else places[:0].copy()

    def _describe(self, arrays: Any, padded: int) -> None:
        count, channels = arrays.input_weight.shape
        self.dtype = arrays.link_weight.dtype
        self.width = LINE_BYTES // self.dtype.itemsize
        self.size = padded + rounded_up(channels)
        threshold, leak = self._padded(arrays.threshold), self._padded(arrays.leak)
        self.neurons = Neurons(count, padded, float(arrays.steepness), threshold, leak)

    def _padded(self, values: Array) -> Array:
        result = aligned_zeros(self.size, self.dtype)
        result[: len(values)] = values
        return result

    def link_weight(self, arrays: Any) -> Array:
        """The weights after `adapting`, in the order of the `arrays` they came from."""
        packed = self.matrix.weights[
            self._places[: len(arrays.link_weight)][arrays.link_inhibitory]
        ]
        weight = arrays.link_weight.copy()
        weight[arrays.link_inhibitory] = packed
        return weight

    def lanes(self, sequences: int) -> int:
        return 1 if sequences == 1 else self.width * (1 if sequences <= self.width else 2)

    def visits(self, sequences: int) -> int:
        """The cost of a step, in visits to a link of one sequence."""
        lanes = self.lanes(sequences)
        groups = -(-sequences // lanes)
        return (len(self.matrix.weights) + self.size) * groups * (1 if lanes == 1 else 2)

    def group_size(self, sequences: int) -> int:
        """How many of them should run together."""
        if sequences <= 2:  # a line costs about three single sequences
            return 1
        # Two lines together are quicker, if that still leaves work for every thread.
        return self.width * (2 if sequences > 1.5 * self.width * thread_count() else 1)

    def work_arrays(self, sequences: int) -> tuple[int, Array, Array]:
        """The `lanes`, `x` and `v` of a `Group`."""
        lanes = self.lanes(sequences)
        groups = -(-sequences // lanes)
        x, v = self.zeros(2 * groups, self.size * lanes).reshape(2, groups, -1)
        return lanes, x, v

    def square(self) -> Array:
        """Room in which to turn lanes into rows."""
        return np.zeros(2 * self.width**2, self.dtype)

    def zeros(self, rows: int, width: int) -> Array:
        return aligned_zeros(rows * width, self.dtype).reshape(rows, width)

    def call(
        self, loop: Any, source: Array, state: Array, first: Array, length: Array, *rest: Any
    ) -> None:
        """Run one of the loops on these sequences together."""
        lanes, x, v = self.work_arrays(len(state))
        steps, visits = int(length.max()), self.visits(len(state))

        def lead(sequences: Sequences, team: Array) -> None:
            loop(Group(self.matrix, self.neurons, x, v, lanes, team), sequences, *rest)

        for chunk in chunks(steps, visits):
            sequences = Sequences(source, state, first, length, steps, *chunk)
            with_team(partial(lead, sequences), (self.matrix, x, v, lanes), visits, steps)

    def for_groups(self, work: Any, length: Array) -> None:
        """Call `work(slice)` on each group of sequences, in parallel where that pays."""
        size = self.group_size(len(length))
        groups = [slice(start, start + size) for start in range(0, len(length), size)]
        visits = int(length.sum()) * self.visits(size) // size
        for_each(work, groups, parallel=visits > _WORTH_A_THREAD)

    def run(self, inputs: Array, state: Array, first: Array, length: Array, rates: Array) -> None:
        """Fill the sequences' rows of `rates`, and advance `state` in place."""

        def work(group: slice) -> None:
            spans = first[group], length[group]
            self.call(run_group, inputs, state[group], *spans, rates, self.square())

        self.for_groups(work, length)


class ShiftedReservoir(Reservoir):
    """A reservoir whose links share these `offsets`. It runs forward, and does not adapt."""

    def __init__(self, arrays: Any, offsets: Array) -> None:
        strip = STRIP_BYTES // arrays.link_weight.itemsize
        self._describe(arrays, rounded_up(len(arrays.leak) + strip))
        self.matrix = pack_diagonals(arrays, offsets, self.neurons.leak, self.neurons.padded)

    def lanes(self, sequences: int) -> int:
        return 1

    def visits(self, sequences: int) -> int:
        # A line of entries takes about as long as two gathered ones.
        return (2 * len(self.matrix.weights) // self.width + self.size) * sequences

    def group_size(self, sequences: int) -> int:
        share = -(-sequences // thread_count())
        return min(rounded_up(share, TOGETHER), 2 * TOGETHER) if share >= TOGETHER else share
