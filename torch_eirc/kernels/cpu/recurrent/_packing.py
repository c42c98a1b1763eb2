"""A gated map's weights as its loops read them, and their gradients on the way back."""

from typing import NamedTuple

import numpy as np

from ..._recurrent import BIAS_PACE, FLOOR, Form
from .._ellpack import Array, rounded_up
from .._jit import loop, reordering_part
from .._memory import aligned_zeros
from .._simd import LINE_BYTES
from ._glu import TILE, Sums


class Map(NamedTuple):
    """A `GatedMap` of scale * (input - origin)."""

    weight: Array  # the values' rows, then the gates'
    bias: Array
    log_gain: Array
    form: Form
    scale: Array
    origin: Array


class Tiled(NamedTuple):
    """The same product of the plain input. See `Gate`."""

    forth: Array
    back: Array  # without tiles where the gradient to the input is not wanted
    bias: Array  # a line for each output


def tiled(one: Map, transposed_too: bool) -> Tiled:
    (outputs, inputs), dtype = one.weight.shape, one.weight.dtype
    forth = np.zeros((rounded_up(outputs, TILE) // TILE, inputs, TILE), dtype)
    back = np.zeros((transposed_too * rounded_up(inputs, TILE) // TILE, outputs, TILE), dtype)
    width = LINE_BYTES // dtype.itemsize
    result = Tiled(forth, back, aligned_zeros(len(forth) * TILE * width, dtype).reshape(-1, width))
    _fill(one, result, np.zeros(rounded_up(inputs, TILE), dtype))
    return result


@reordering_part
def _factors(one: Map, output: int) -> tuple[float, float, float]:
    """Those on a row's weights and its bias, and how the first one's log falls with a weight."""
    size, _, value_pace, gate_pace, length, _ = one.form
    pace, weight = value_pace if output < size else gate_pace, one.weight[output]
    factor, fall = pace * np.exp(np.float64(one.log_gain[output])), 0.0
    if length:
        squares, unit = 0.0, (pace / length) ** 2
        for i in range(len(weight)):
            squares += np.float64(weight[i]) ** 2
        relative = unit * squares + FLOOR
        factor, fall = factor / np.sqrt(relative), unit / relative
    return factor, BIAS_PACE * pace, fall


@reordering_part
def _fold(one: Map, output: int, row: Array) -> float:
    """Fill `row` with the weights on the plain input, and return their bias."""
    weight, offset = one.weight[output], 0.0
    factor, bias_factor, _ = _factors(one, output)
    for i in range(len(weight)):
        row[i] = factor * one.scale[i] * weight[i]
        offset += np.float64(row[i]) * one.origin[i]
    return bias_factor * one.bias[output] - offset


@loop
def _fill(one: Map, result: Tiled, row: Array) -> None:
    forth, back, bias = result
    for output in range(len(one.bias)):
        offset = _fold(one, output, row)
        for lane in range(bias.shape[1]):
            bias[output, lane] = offset
        tile, place = forth[output // TILE], np.uint64(output % TILE)
        for i in range(len(tile)):
            tile[i, place] = row[i]
        for k in range(len(back)):
            for i in range(TILE):
                back[k, output, i] = row[np.uint64(k * TILE + i)]


def gradients(one: Map, sums: Sums) -> tuple[Array, ...]:
    """Those to the map's three parameters, from all groups' `sums` for the tiled form."""
    grads = np.zeros_like(one.weight), np.empty_like(one.bias), np.empty_like(one.log_gain)
    _unfold(one, sums.weight, sums.bias, *grads)
    return grads


@reordering_part
def _unfold_row(one: Map, output: int, row: Array, total: float) -> tuple[float, float]:
    """The transpose of `_fold`, in place. Returns the gradients to the bias and the log gain."""
    weight, along = one.weight[output], 0.0
    factor, bias_factor, fall = _factors(one, output)
    for i in range(len(row)):
        row[i] = factor * one.scale[i] * (row[i] - total * one.origin[i])
        along += np.float64(row[i]) * weight[i]
    for i in range(len(row)):
        row[i] -= along * fall * weight[i]
    return bias_factor * total, along


@loop
def _unfold(
    one: Map, weight_sums: Array, bias_sums: Array, weight: Array, bias: Array, log_gain: Array
) -> None:
    for output in range(len(bias)):
        row, total = weight[output], 0.0
        for group in range(len(bias_sums)):
            total += bias_sums[group, output]
            part = weight_sums[group, output]
            for i in range(len(row)):
                row[i] += part[i]
        bias[output], log_gain[output] = _unfold_row(one, output, row, total)
