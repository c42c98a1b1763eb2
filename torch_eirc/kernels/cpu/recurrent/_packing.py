"""A GLU's weights packed in tiles, as its loops read them, and their gradients on the way back."""

from typing import NamedTuple

import numpy as np

from ....functional._glu import BIAS_LR_MULTIPLIER, ROW_NORM_EPS, GLUConfig
from .._ellpack import Array, rounded_up
from .._jit import loop, reordering_part
from .._memory import aligned_zeros
from .._simd import LINE_BYTES
from ._glu import TILE, GradSums


class GLUParameters(NamedTuple):
    """A `GatedLinear` of scale * (input - origin)."""

    weight: Array  # the values' rows, then the gates'
    bias: Array
    log_gain: Array
    config: GLUConfig
    scale: Array
    origin: Array


class Packed(NamedTuple):
    """The same product of the plain input. See `GLU`."""

    forward: Array
    backward: Array  # without tiles where the gradient to the input is not wanted
    bias: Array  # a line for each output


def packed(glu: GLUParameters, transposed_too: bool) -> Packed:
    (outputs, inputs), dtype = glu.weight.shape, glu.weight.dtype
    forward = np.zeros((rounded_up(outputs, TILE) // TILE, inputs, TILE), dtype)
    backward = np.zeros((transposed_too * rounded_up(inputs, TILE) // TILE, outputs, TILE), dtype)
    width = LINE_BYTES // dtype.itemsize
    bias = aligned_zeros(len(forward) * TILE * width, dtype).reshape(-1, width)
    result = Packed(forward, backward, bias)
    _fill(glu, result, np.zeros(rounded_up(inputs, TILE), dtype))
    return result


@reordering_part
def _factors(glu: GLUParameters, output: int) -> tuple[float, float, float]:
    """Those on a row's weights and its bias, and how the first one's log falls with a weight."""
    size, _, for_values, for_gates, row_norm, _ = glu.config
    multiplier, weight = for_values if output < size else for_gates, glu.weight[output]
    factor, norm_slope = multiplier * np.exp(np.float64(glu.log_gain[output])), 0.0
    if row_norm:
        squares, unit = 0.0, (multiplier / row_norm) ** 2
        for i in range(len(weight)):
            squares += np.float64(weight[i]) ** 2
        relative = unit * squares + ROW_NORM_EPS
        factor, norm_slope = factor / np.sqrt(relative), unit / relative
    return factor, BIAS_LR_MULTIPLIER * multiplier, norm_slope


@reordering_part
def _fold(glu: GLUParameters, output: int, row: Array) -> float:
    """Fill `row` with the weights on the plain input, and return their bias."""
    weight, offset = glu.weight[output], 0.0
    factor, bias_factor, _ = _factors(glu, output)
    for i in range(len(weight)):
        row[i] = factor * glu.scale[i] * weight[i]
        offset += np.float64(row[i]) * glu.origin[i]
    return bias_factor * glu.bias[output] - offset


@loop
def _fill(glu: GLUParameters, result: Packed, row: Array) -> None:
    forward, backward, bias = result
    for output in range(len(glu.bias)):
        offset = _fold(glu, output, row)
        for lane in range(bias.shape[1]):
            bias[output, lane] = offset
        tile, place = forward[output // TILE], np.uint64(output % TILE)
        for i in range(len(tile)):
            tile[i, place] = row[i]
        for k in range(len(backward)):
            for i in range(TILE):
                backward[k, output, i] = row[np.uint64(k * TILE + i)]


def gradients(glu: GLUParameters, sums: GradSums) -> tuple[Array, ...]:
    """Those to the GLU's three parameters, from all groups' `sums` for the packed form."""
    grads = np.zeros_like(glu.weight), np.empty_like(glu.bias), np.empty_like(glu.log_gain)
    _unfold(glu, sums.weight, sums.bias, grads)
    return grads


@reordering_part
def _unfold_row(glu: GLUParameters, output: int, row: Array, total: float) -> tuple[float, float]:
    """The transpose of `_fold`, in place. Returns the gradients to the bias and the log gain."""
    weight, along = glu.weight[output], 0.0
    factor, bias_factor, norm_slope = _factors(glu, output)
    for i in range(len(row)):
        row[i] = factor * glu.scale[i] * (row[i] - total * glu.origin[i])
        along += np.float64(row[i]) * weight[i]
    for i in range(len(row)):
        row[i] -= along * norm_slope * weight[i]
    return bias_factor * total, along


@loop
def _unfold(
    glu: GLUParameters, weight_sums: Array, bias_sums: Array, grads: tuple[Array, ...]
) -> None:
    weight, bias, log_gain = grads
    for output in range(len(bias)):
        row, total = weight[output], 0.0
        for group in range(len(bias_sums)):
            total += bias_sums[group, output]
            part = weight_sums[group, output]
            for i in range(len(row)):
                row[i] += part[i]
        bias[output], log_gain[output] = _unfold_row(glu, output, row, total)
