"""A layer's cached layouts, and guards that tell in microseconds whether its buffers changed."""

from collections.abc import Sequence
from operator import attrgetter, is_

import numpy as np
from torch import Tensor

from ...._runtime._torch import edit_counts
from ....functional._dynamics import target_potential
from ....functional._network import Network
from .._ellpack import Array
from .._memory import empty_result
from ._layouts import byte_views, layouts_of, member_arrays
from ._parallel_in_time import run_sequences
from ._short_run import ShortRun, is_short

_TURNS = 64  # checks in which every byte is seen
_WHOLE_BYTES = 4096  # a buffer up to this size is seen whole at every check
_KEPT_SHAPES = 4
_address, _is_contiguous, _bytes = Tensor.data_ptr, Tensor.is_contiguous, attrgetter("nbytes")


class LayerCache:
    """The contiguous `buffers` of one layer, and the layouts of `network`, which views them."""

    def __init__(self, buffers: Sequence[Tensor], steepness: float, network: Network) -> None:
        arrays, count = member_arrays(network, 0), len(buffers)
        self.layouts = layouts_of(arrays, copy=True)
        self.start = target_potential(network).numpy()[0]
        self.channels = arrays.input_weight.shape[1]
        self._buffers, self._steepness = buffers, steepness
        self._places = [*map(_address, buffers), *map(_bytes, buffers)]
        self._content, self._views = self.layouts.content[:count], byte_views(arrays)[:count]
        self._idle: dict[tuple[int, ...], ShortRun] = {}

    def is_valid(self, buffers: Sequence[Tensor], steepness: float) -> bool:
        """Whether nothing has changed, to the last byte."""
        return (
            steepness == self._steepness
            and all(map(is_, buffers, self._buffers))
            and [*map(_address, buffers), *map(_bytes, buffers)] == self._places
            and all(map(_is_contiguous, buffers))
            and self._content == self._views
        )

    def samples(self) -> list[tuple[list[bytearray], list[memoryview], list[int]]]:
        """For each turn: the content, a piece of each buffer, and where that piece belongs."""
        turns = []
        for turn in range(_TURNS):
            pieces, starts = [], []
            for view in self._views:
                whole = len(view) <= _WHOLE_BYTES
                start, stop = (len(view) * edge // _TURNS for edge in (turn, turn + 1))
                pieces.append(view if whole else view[start:stop])
                starts.append(0 if whole else start)
            turns.append((self._content, pieces, starts))
        return turns

    def run(self, inputs: Array, state: Array) -> tuple[Array, Array]:
        """New rates (B, T, N) and last potentials (B, N), from `inputs` (B, T, F) and `state`."""
        shape, size = inputs.shape, len(self.start)
        rates = empty_result((shape[0], shape[1], size), self.start.dtype)
        short = self._idle.pop(shape, None)  # taken out, so that no other thread has it too
        if short is None:
            reservoir = self.layouts.quickest()
            if not is_short(reservoir, shape):
                last = np.empty((shape[0], size), self.start.dtype)
                last[...] = state
                run_sequences(reservoir, inputs, last, np.full(shape[0], shape[1]), rates)
                return rates, last
            short = ShortRun(reservoir, shape)
            if len(self._idle) >= _KEPT_SHAPES:
                self._idle.clear()
        short.inputs[...], short.state[...] = inputs, state
        short.run(rates.reshape(-1, size))
        last = short.state.copy()
        self._idle[shape] = short
        return rates, last


class SampledGuard:
    """A check for every step of a stream, which cannot afford to read all the weights.

    It sees at once whatever torch records. A write through `.data` or NumPy shows at once if it
    changes a whole buffer, and otherwise within `_TURNS` steps.
    """

    def __init__(self, cache: LayerCache, tensors: Sequence[Tensor]) -> None:
        self._tensors, self._turns, self._turn = tensors, cache.samples(), 0
        self._counted = [tensor for tensor in tensors if not tensor.is_inference()]
        self._marks = list(map(_address, tensors)), edit_counts(self._counted)

    def is_valid(self, tensors: Sequence[Tensor]) -> bool:
        self._turn = (self._turn + 1) % _TURNS
        return (
            all(map(is_, tensors, self._tensors))
            and (list(map(_address, tensors)), edit_counts(self._counted)) == self._marks
            and all(map(bytearray.startswith, *self._turns[self._turn]))
        )
