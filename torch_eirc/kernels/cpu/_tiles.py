"""A gated map's weights as its loops read them, and their gradients on the way back."""

from typing import NamedTuple

import numpy as np

from ._gates import TILE, Sums
from ._jit import loop, reordering_part
from ._matrix import Array, rounded_up


class Map(NamedTuple):
    """The product is factor * (weight @ (scale * (input - origin)) + bias)."""

    weight: Array  # (2 * size, inputs): the values' rows, then the gates'
    bias: Array
    factor: float
    scale: Array
    origin: Array


class Tiled(NamedTuple):
    """The same product of the plain input. See `Gate`."""

    forth: Array
    back: Array  # without tiles where the gradient to the input is not wanted
    bias: Array


def tiled(one: Map, transposed_too: bool) -> Tiled:
    (outputs, inputs), dtype = one.weight.shape, one.weight.dtype
    forth = np.zeros((rounded_up(outputs, TILE) // TILE, inputs, TILE), dtype)
    back = np.zeros((transposed_too * rounded_up(inputs, TILE) // TILE, outputs, TILE), dtype)
    result = Tiled(forth, back, np.empty(outputs, dtype))
    _fill(one, result, np.zeros(rounded_up(inputs, TILE), dtype))
    return result


@reordering_part
def _fold(one: Map, output: int, row: Array) -> float:
    """Fill `row` with the weights on the plain input, and return their bias."""
    weight, offset = one.weight[output], 0.0
    for i in range(len(weight)):
        row[i] = one.factor * one.scale[i] * weight[i]
        offset += np.float64(row[i]) * one.origin[i]
    return one.factor * one.bias[output] - offset


@loop
def _fill(one: Map, result: Tiled, row: Array) -> None:
    forth, back, bias = result
    for output in range(len(bias)):
        bias[output] = _fold(one, output, row)
        tile, place = forth[output // TILE], np.uint64(output % TILE)
        for i in range(len(tile)):
            tile[i, place] = row[i]
        for k in range(len(back)):
            for i in range(TILE):
                back[k, output, i] = row[np.uint64(k * TILE + i)]


def gradients(one: Map, sums: Sums) -> tuple[Array, Array]:
    """Those to the map's weight and bias, from all groups' `sums` for the tiled form."""
    weight, bias = np.empty_like(one.weight), np.empty_like(one.bias)
    _unfold(one, sums.weight, sums.bias, weight, bias)
    return weight, bias


@loop
def _unfold(one: Map, weight_sums: Array, bias_sums: Array, weight: Array, bias: Array) -> None:
    _, _, factor, scale, origin = one
    for output in range(len(bias)):
        row = weight[output]
        for i in range(len(row)):
            row[i] = 0
        total = 0.0
        for group in range(len(bias_sums)):
            total += bias_sums[group, output]
            part = weight_sums[group, output]
            for i in range(len(row)):
                row[i] += part[i]
        for i in range(len(row)):
            row[i] = factor * scale[i] * (row[i] - total * origin[i])
        bias[output] = factor * total
