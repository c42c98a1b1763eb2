"""Memory for the fused loops."""

import ctypes
import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from ._simd import LINE_BYTES

# Faulting in the pages of a large result takes a third as long as computing it, so the memory of
# the last one to be freed is kept for the next.
_RECYCLED_BYTES = range(2**22, 2**27 + 1)
_spare: deque[np.ndarray] = deque(maxlen=1)


def aligned(room: np.ndarray, count: int) -> np.ndarray:
    """`count` items of `room` that start on a cache line, so that no vector straddles two."""
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % LINE_BYTES // room.itemsize
    return room[skip : skip + count]


def aligned_zeros(count: int, dtype: Any) -> np.ndarray:
    return aligned(np.zeros(count + LINE_BYTES, dtype), count)


def empty_result(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Like `np.empty`, which asks for huge pages where `torch.empty` does not."""
    count = math.prod(shape)
    size = count * dtype.itemsize
    if size not in _RECYCLED_BYTES:
        return np.empty(shape, dtype)
    raw = None
    with suppress(IndexError):
        raw = _spare.pop()
    if raw is None or not size <= len(raw) <= 2 * size:
        raw = np.empty(size, np.uint8)
    # Every view of `owner` keeps it alive, because NumPy cannot see through the memoryview.
    owner = np.frombuffer(raw.data, dtype, count)
    weakref.finalize(owner, _spare.append, raw)
    return owner.reshape(shape)
