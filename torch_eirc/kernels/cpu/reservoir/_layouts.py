"""Reusing a reservoir's layouts, each of which costs dozens of steps to make.

They are recognised by their whole content, so no way of changing a weight leaves one stale.
"""

from collections import deque
from typing import Any

import numpy as np

from ....functional._network import Network
from .._diagonals import shared_offsets
from ._reservoir import Reservoir, ShiftedReservoir

_REMEMBERED_ENTRIES = 300_000  # in one reservoir; all together get eight times as many
_recent: "deque[Layouts]" = deque(maxlen=32)


class Layouts:
    """The layouts of one member's arrays, each made when it is first needed. They are read only.

    Attributes:
        content: A copy of each array's bytes, if `copy` was asked for.
    """

    def __init__(self, arrays: Any, copy: bool) -> None:
        self.entries, self.content = _entries(arrays), []
        if copy:
            self.content = [bytearray(view) for view in byte_views(arrays)]
            arrays = Network._make(
                np.frombuffer(content, array.dtype).reshape(array.shape)
                for content, array in zip(self.content, arrays, strict=True)
            )
        self.arrays = arrays
        self._sliced: Reservoir | None = None
        self._quickest: Reservoir | None = None
        self._transpose: Reservoir | None = None

    def sliced(self) -> Reservoir:
        """For any wiring, with sequences side by side in lanes."""
        self._sliced = self._sliced or Reservoir(self.arrays)
        return self._sliced

    def quickest(self) -> Reservoir:
        """For `run_group` and `forecast_group`."""
        if self._quickest is None:
            offsets = shared_offsets(self.arrays)
            shifted = offsets is not None and ShiftedReservoir(self.arrays, offsets)
            self._quickest = shifted or self.sliced()
        return self._quickest

    def transpose(self) -> Reservoir:
        """For the backward pass."""
        self._transpose = self._transpose or Reservoir(self.arrays, transposed=True)
        return self._transpose


def member_arrays(network: Network, member: int) -> Any:
    """One member of `network`, as NumPy views."""
    return Network._make(tensor.numpy()[member] for tensor in network)


def byte_views(arrays: Any) -> list[memoryview]:
    """The bytes of each array, in place if it is contiguous."""
    return [np.ascontiguousarray(array).reshape(-1).view(np.uint8).data for array in arrays]


def layouts_of(arrays: Any, copy: bool = False) -> Layouts:
    """The layouts of `member_arrays`. Those of a large reservoir have no content unless `copy`."""
    if _entries(arrays) > _REMEMBERED_ENTRIES:
        return Layouts(arrays, copy)
    views = byte_views(arrays)
    for layouts in tuple(_recent):
        if layouts.content == views:
            return layouts
    layouts = Layouts(arrays, copy=True)
    _recent.appendleft(layouts)
    while sum(kept.entries for kept in tuple(_recent)[1:]) > 8 * _REMEMBERED_ENTRIES:
        _recent.pop()
    return layouts


def _entries(arrays: Any) -> int:
    return len(arrays.link_weight) + arrays.input_weight.size
