"""Sequences side by side: moving values in and out of lanes, and the neurons' own equations.

A group is one sequence, or one or two lines of them: entry i of lane b is at [i * lanes + b].
Outside the lanes, sequences are runs of rows in a 2-D array, from `first[b]` for `length[b]` steps.
"""

from typing import NamedTuple

import numpy as np

from ._ellpack import Array
from ._jit import part, reordering_part
from ._simd import fma, line_width, load_item, load_line, sigmoid_of_negative, store, transpose


class Neurons(NamedTuple):
    size: int
    padded: int  # at least `size`, in whole lines; the input channels start here
    steepness: float
    threshold: Array
    leak: Array


@part
def fire(neurons: Neurons, x: Array, v: Array, lanes: int) -> None:
    width, steepness, threshold = line_width(x), neurons.steepness, neurons.threshold
    if lanes == 1:
        for k in range(0, neurons.size, width):
            deficit = load_line(threshold, k) - load_line(v, k)
            store(x, k, sigmoid_of_negative(steepness * deficit))
    else:
        for i in range(neurons.size):
            for k in range(i * lanes, (i + 1) * lanes, width):
                deficit = load_item(threshold, i) - load_line(v, k)
                store(x, k, sigmoid_of_negative(steepness * deficit))


@part
def put(values: Array, x: Array, start: int, lanes: int, lane: int) -> None:
    for i in range(len(values)):
        x[np.uint64((start + i) * lanes + lane)] = values[i]


@part
def get(values: Array, x: Array, start: int, lanes: int, lane: int) -> None:
    for i in range(len(values)):
        values[i] = x[np.uint64((start + i) * lanes + lane)]


@reordering_part
def dot(weight: Array, x: Array, lanes: int, lane: int) -> float:
    """The product of `weight` with the first entries of one lane, summed in float64."""
    total = 0.0
    if lanes == 1:  # apart, so that the compiler sees neighbouring elements
        for i in range(len(weight)):
            total += np.float64(weight[i]) * x[i]
    else:
        for i in range(len(weight)):
            total += np.float64(weight[i]) * x[np.uint64(i * lanes + lane)]
    return total


@part
def write_singles(x: Array, rows: Array, first: Array, length: Array, step: int) -> None:
    """`write_rows` for groups of one sequence, which are the rows of `x`."""
    count, width = rows.shape[1], line_width(x)
    whole = count - count % width
    for b in range(len(x)):
        if step < length[b]:
            source, target = b * x.shape[1], (first[b] + step) * count
            for i in range(0, whole, width):
                store(rows, target + i, load_line(x, source + i))
            for i in range(whole, count):
                store(rows, target + i, load_item(x, source + i))


@part
def write_rows(
    x: Array, lanes: int, rows: Array, first: Array, length: Array, step: int, square: Array
) -> None:
    """Copy one step of a group in lanes to its sequences' rows."""
    count, width = rows.shape[1], line_width(x)
    whole = count - count % width
    for i in range(0, whole, width):
        for lane in range(0, lanes, width):
            transpose(x, i * lanes + lane, lanes, square, lane * width, width)
        for b in range(len(first)):
            if step < length[b]:
                store(rows, (first[b] + step) * count + i, load_line(square, b * width))
    for b in range(len(first)):
        if step < length[b]:
            get(rows[first[b] + step, whole:], x, whole, lanes, b)


@part
def read_rows(
    x: Array, lanes: int, rows: Array, first: Array, length: Array, step: int, square: Array
) -> None:
    """The inverse of `write_rows`. Lanes that have not begun, going backward, get zeros."""
    count, width = rows.shape[1], line_width(x)
    whole = 0 if lanes == 1 else count - count % width
    for i in range(0, whole, width):
        for b in range(len(first)):
            if step < length[b]:
                store(square, b * width, load_line(rows, (first[b] + step) * count + i))
        for lane in range(0, lanes, width):
            transpose(square, lane * width, width, x, i * lanes + lane, lanes)
    for b in range(len(first)):
        if step < length[b]:
            put(rows[first[b] + step, whole:], x, whole, lanes, b)


@part
def pull_back(
    neurons: Neurons, grad: Array, back: Array, rate: Array, extra: Array, lanes: int
) -> None:
    """grad = leak * grad + dr/dV * (back + extra)."""
    width, steepness, leak = line_width(grad), neurons.steepness, neurons.leak
    for k in range(0, neurons.padded * lanes, width):
        now = load_line(rate, k)
        if lanes == 1:
            kept = load_line(leak, k) * load_line(grad, k)
        else:
            kept = load_item(leak, np.uint32(k) // np.uint32(lanes)) * load_line(grad, k)
        wanted = load_line(back, k) + load_line(extra, k)
        store(grad, k, fma(steepness * now * (1 - now), wanted, kept))
