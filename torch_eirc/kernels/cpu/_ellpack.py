"""One reservoir's weights as a sparse matrix for the fused loops, and the product with them.

Rows of like length go together in slices of `HEIGHT`, whose entries are interleaved and padded
with zeros (sliced ELLPACK). A slice has no sum across a vector, and its rows advance side by side,
which hides the latency of each addition. Input channels are extra columns after the neurons.
"""

from typing import Any, NamedTuple

import numpy as np

from ._jit import loop, part
from ._memory import aligned_zeros
from ._simd import (
    HEIGHT,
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
    keep: Array  # per slot, the share of the old value that the product keeps


def rounded_up(count: int, multiple: int = 16) -> int:
    return -(-count // multiple) * multiple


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
        keep[order],
    )
    places = np.empty(len(rows), np.int64)
    _fill((rows, columns, weights, plastic), matrix, places, np.empty((2, size), np.uint64))
    return matrix, places


@loop
def _count(rows: Array, columns: Array, weights: Array, plastic: Array, counts: Array) -> bool:
    size = counts.shape[1]
    for k in range(len(rows)):
        if not (0 <= rows[k] < size and 0 <= columns[k] < size):
            return False
        counts[int(plastic[k]), np.uint32(rows[k])] += plastic[k] | (weights[k] != 0)
    return True


@loop
def _fill(entries: tuple[Array, ...], matrix: Matrix, places: Array, free: Array) -> None:
    rows, columns, weights, plastic = entries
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


@part
def multiply(matrix: Matrix, x: Array, v: Array, lanes: int, first: int, last: int) -> None:
    """v = keep * v + matrix @ x for slices `first` to `last`, on 1 sequence or 1 or 2 lines.

    All three forms add in the same order, so a sequence's result does not depend on its batch.
    """
    if lanes == 1:
        _multiply_single(matrix, x, v, first, last)
    elif lanes == line_width(x):
        _multiply_line(matrix, x, v, first, last)
    else:
        _multiply_two_lines(matrix, x, v, first, last)


@part
def _multiply_single(matrix: Matrix, x: Array, v: Array, first: int, last: int) -> None:
    """A vector holds the rows of a slice."""
    rows, starts, columns, weights, _, keep = matrix
    for block in range(first, last):
        slot = block * HEIGHT
        total = load_rows(keep, slot) * gather(v, rows, slot)
        k, end = load_item(starts, block), load_item(starts, block + 1)
        while k < end:
            total = fma(load_rows(weights, k), gather(x, columns, k), total)
            k += HEIGHT
        scatter(v, rows, slot, total)


@part
def _multiply_line(matrix: Matrix, x: Array, v: Array, first: int, last: int) -> None:
    """A vector holds one row of each sequence. Four rows at a time keep four sums in flight."""
    rows, starts, columns, weights, _, keep = matrix
    width = line_width(x)
    for slot in range(first * HEIGHT, last * HEIGHT, 4):
        a, b = rows[slot] * width, rows[slot + 1] * width
        c, d = rows[slot + 2] * width, rows[slot + 3] * width
        sum_a, sum_b = keep[slot] * load_line(v, a), keep[slot + 1] * load_line(v, b)
        sum_c, sum_d = keep[slot + 2] * load_line(v, c), keep[slot + 3] * load_line(v, d)
        k, end = starts[slot // HEIGHT] + slot % HEIGHT, starts[slot // HEIGHT + 1]
        while k < end:
            sum_a = _add_entry(columns, weights, k, x, width, 0, sum_a)
            sum_b = _add_entry(columns, weights, k + 1, x, width, 0, sum_b)
            sum_c = _add_entry(columns, weights, k + 2, x, width, 0, sum_c)
            sum_d = _add_entry(columns, weights, k + 3, x, width, 0, sum_d)
            k += HEIGHT
        store(v, a, sum_a)
        store(v, b, sum_b)
        store(v, c, sum_c)
        store(v, d, sum_d)


@part
def _multiply_two_lines(matrix: Matrix, x: Array, v: Array, first: int, last: int) -> None:
    """Two rows of two lines, which reads each entry half as often."""
    rows, starts, columns, weights, _, keep = matrix
    width = line_width(x)
    for slot in range(first * HEIGHT, last * HEIGHT, 2):
        a, c = rows[slot] * 2 * width, rows[slot + 1] * 2 * width
        sum_a, sum_b = keep[slot] * load_line(v, a), keep[slot] * load_line(v, a + width)
        sum_c, sum_d = keep[slot + 1] * load_line(v, c), keep[slot + 1] * load_line(v, c + width)
        k, end = starts[slot // HEIGHT] + slot % HEIGHT, starts[slot // HEIGHT + 1]
        while k < end:
            sum_a = _add_entry(columns, weights, k, x, 2 * width, 0, sum_a)
            sum_b = _add_entry(columns, weights, k, x, 2 * width, width, sum_b)
            sum_c = _add_entry(columns, weights, k + 1, x, 2 * width, 0, sum_c)
            sum_d = _add_entry(columns, weights, k + 1, x, 2 * width, width, sum_d)
            k += HEIGHT
        store(v, a, sum_a)
        store(v, a + width, sum_b)
        store(v, c, sum_c)
        store(v, c + width, sum_d)


@part
def _add_entry(
    columns: Array, weights: Array, k: int, x: Array, lanes: int, lane: int, total: Any
) -> Any:
    return fma(load_item(weights, k), load_line(x, load_item(columns, k) * lanes + lane), total)


@part
def grow_inhibition(matrix: Matrix, growth: Array) -> None:
    """The local rule, given each row's `growth`."""
    rows, starts, _, weights, plastic, _ = matrix
    for block in range(len(starts) - 1):
        slot = block * HEIGHT
        most = 0
        for k in range(HEIGHT):
            most = max(most, int(plastic[slot + k]))
        change, left = gather(growth, rows, slot), load_rows(plastic, slot)
        for k in range(starts[block], starts[block] + most * HEIGHT, HEIGHT):
            weight = load_rows(weights, k)
            # `left` clipped to 0 or 1 switches the change off past a row's inhibitory links.
            grown = weight - change * maximum(minimum(left, 1), 0)
            store(weights, k, minimum(grown, maximum(weight, 0)))
            left = left - 1
