"""One reservoir's weights, laid out for the fused kernels, and the product with them.

Rows of like length go together in slices of `HEIGHT`, whose entries are interleaved and padded
with zeros (sliced ELLPACK). A slice has no sum across a vector, and its rows advance side by side,
which hides the latency of each addition. Input channels are extra columns after the neurons.

The layout is rebuilt on every call, at the cost of a few dozen steps, so it is never stale.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import kernel
from ._vector import (
    HEIGHT,
    LINE_BYTES,
    fma,
    gather,
    line_width,
    load_item,
    load_line,
    load_rows,
    maximum,
    minimum,
    scatter,
    store,
)

Array = np.ndarray
# Rows are sorted only this far, so that threads with different slices write different lines.
_WINDOW = 512


class Matrix(NamedTuple):
    rows: Array  # the row in each slot
    starts: Array  # where each slice's entries begin
    columns: Array
    weights: Array
    plastic: Array  # per slot, how many of its first entries are inhibitory links
    keep: Array  # per row, the share of the old value that the product keeps


def rounded_up(count: int, multiple: int = 16) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(count: int, dtype: Any) -> Array:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = count * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    skip = -raw.__array_interface__["data"][0] % LINE_BYTES
    return raw[skip : skip + size].view(dtype)


def pack(
    rows: Array, columns: Array, weights: Array, plastic: Array, keep: Array
) -> tuple[Matrix, Array]:
    """Lay out the entries of a square matrix of `len(keep)` rows; also say where each went."""
    size = len(keep)
    counts = np.zeros((2, size), np.int64)
    if not _count(rows, columns, weights, plastic, counts):
        raise ValueError("a link names a neuron that the layer does not have; reload its weights")
    lengths = counts[0] + counts[1]
    order = np.argsort(np.arange(size) // _WINDOW * (len(rows) + 1) - lengths, kind="stable")
    starts = np.zeros(size // HEIGHT + 1, np.int64)
    np.cumsum(lengths[order[::HEIGHT]] * HEIGHT, out=starts[1:])
    matrix = Matrix(
        order.astype(np.uint32),
        starts,
        aligned_zeros(starts[-1], np.uint16 if size <= 2**16 else np.uint32),
        aligned_zeros(starts[-1], weights.dtype),
        counts[1, order].astype(weights.dtype),
        keep,
    )
    places = np.empty(len(rows), np.int64)
    _fill(rows, columns, weights, plastic, matrix, places)
    return matrix, places


@kernel
def _count(rows: Array, columns: Array, weights: Array, plastic: Array, counts: Array) -> bool:
    size = counts.shape[1]
    for k in range(len(rows)):
        if not (0 <= rows[k] < size and 0 <= columns[k] < size):
            return False
        counts[int(plastic[k]), np.uint32(rows[k])] += plastic[k] | (weights[k] != 0)
    return True


@kernel
def _fill(
    rows: Array, columns: Array, weights: Array, plastic: Array, matrix: Matrix, places: Array
) -> None:
    free = np.empty((2, len(matrix.rows)), np.uint64)
    for slot in range(len(matrix.rows)):
        first = matrix.starts[slot // HEIGHT] + slot % HEIGHT
        free[1, matrix.rows[slot]] = first
        free[0, matrix.rows[slot]] = first + HEIGHT * int(matrix.plastic[slot])
    packed_columns, packed_weights = matrix.columns, matrix.weights
    for k in range(len(rows)):
        places[k] = 0
        if plastic[k] | (weights[k] != 0):
            kind, row = int(plastic[k]), np.uint32(rows[k])
            place = free[kind, row]
            free[kind, row] = place + np.uint64(HEIGHT)
            places[k] = place
            packed_columns[place] = columns[k]
            packed_weights[place] = weights[k]


@kernel
def multiply(matrix: Matrix, x: Array, v: Array, lanes: int, first: int, last: int) -> None:
    """v = keep * v + matrix @ x for slices `first` to `last`, on 1 sequence or a line of them.

    Both forms add in the same order, so a sequence's result does not depend on its batch.
    """
    rows, starts, columns, weights, _, keep = matrix
    if lanes == 1:
        for part in range(first, last):
            slot = part * HEIGHT
            total = gather(keep, rows, slot) * gather(v, rows, slot)
            for k in range(starts[part], starts[part + 1], HEIGHT):
                total = fma(load_rows(weights, k), gather(x, columns, k), total)
            scatter(v, rows, slot, total)
        return
    width = line_width(x)
    for part in range(first, last):
        for half in range(0, HEIGHT, 4):
            slot = part * HEIGHT + half
            a, b, c, d = rows[slot], rows[slot + 1], rows[slot + 2], rows[slot + 3]
            sum_a, sum_b = keep[a] * load_line(v, a * width), keep[b] * load_line(v, b * width)
            sum_c, sum_d = keep[c] * load_line(v, c * width), keep[d] * load_line(v, d * width)
            for k in range(starts[part] + half, starts[part + 1], HEIGHT):
                sum_a = _add_entry(columns, weights, k, x, sum_a)
                sum_b = _add_entry(columns, weights, k + 1, x, sum_b)
                sum_c = _add_entry(columns, weights, k + 2, x, sum_c)
                sum_d = _add_entry(columns, weights, k + 3, x, sum_d)
            store(v, a * width, sum_a)
            store(v, b * width, sum_b)
            store(v, c * width, sum_c)
            store(v, d * width, sum_d)


@kernel
def _add_entry(columns: Array, weights: Array, k: int, x: Array, total: Any) -> Any:
    return fma(load_item(weights, k), load_line(x, load_item(columns, k) * line_width(x)), total)


@kernel
def grow_inhibition(matrix: Matrix, growth: Array) -> None:
    """The local rule, given each row's `growth`."""
    rows, starts, _, weights, plastic, _ = matrix
    for part in range(len(starts) - 1):
        slot = part * HEIGHT
        most = 0
        for k in range(HEIGHT):
            most = max(most, int(plastic[slot + k]))
        change, left = gather(growth, rows, slot), load_rows(plastic, slot)
        for k in range(starts[part], starts[part] + most * HEIGHT, HEIGHT):
            weight = load_rows(weights, k)
            # `left` clipped to 0 or 1 switches the change off past a row's inhibitory links.
            grown = weight - change * maximum(minimum(left, 1), 0)
            store(weights, k, minimum(grown, maximum(weight, 0)))
            left = left - 1
