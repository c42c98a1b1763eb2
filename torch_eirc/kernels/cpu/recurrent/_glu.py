"""Gated linear units on one line of sequences, forward and backward.

A GLU's product is a value for each output, and gates that the outputs take in turn. An output is
value * sigmoid(gate), or with `swish`, value * gate * sigmoid(gate). Each weight multiplies a whole
line, so nothing is transposed.
"""

from typing import Any, NamedTuple

from .._ellpack import Array
from .._jit import inlined_part, part
from .._simd import (
    add_lane_sums,
    fma,
    lane_sum,
    line_width,
    load_item,
    load_line,
    sigmoid_of_negative,
    store,
    zero_line,
)

TILE = 8  # outputs summed together; sizes are padded to a multiple of this
_NEAR_INPUTS = 96  # whose pending steps stay in the second cache while all outputs pass by


class GLU(NamedTuple):
    """Its weights, and the tapes with a row of lines for each step."""

    tiles: Array  # (outputs / TILE, inputs, TILE) weights; going backward, of the transpose
    bias: Array  # a line for each product
    size: int  # outputs after gating
    gates: int
    swish: bool
    inputs: Array
    products: Array  # the values, then the gates: raw with `swish`, and else their sigmoids


class GradSums(NamedTuple):
    """A GLU's gradients, and the steps that wait to be added to them together."""

    weight: Array
    bias: Array
    pending: Array  # a row of lines for each: the gradients to the products
    steps: Array  # where each is on the tapes, and last of all how many there are


@inlined_part
def _four_lines(lines: Array, k: int) -> Any:
    width = line_width(lines)
    first, second = load_line(lines, k), load_line(lines, k + width)
    return first, second, load_line(lines, k + 2 * width), load_line(lines, k + 3 * width)


@inlined_part
def _four_items(values: Array, k: int) -> Any:
    first, second = load_item(values, k), load_item(values, k + 1)
    return first, second, load_item(values, k + 2), load_item(values, k + 3)


@inlined_part
def _add_products(sums: Any, factors: Any, line: Any) -> Any:
    first, second = fma(factors[0], line, sums[0]), fma(factors[1], line, sums[1])
    return first, second, fma(factors[2], line, sums[2]), fma(factors[3], line, sums[3])


@part
def _add_product(tiles: Array, x: Array, start: Array, out: Array) -> None:
    """out = start + weights @ x."""
    width, inputs = line_width(x), tiles.shape[1]
    for tile in range(len(tiles)):
        k = tile * TILE * width
        low, high = _four_lines(start, k), _four_lines(start, k + 4 * width)
        for i in range(inputs):
            line, first = load_line(x, i * width), (tile * inputs + i) * TILE
            low = _add_products(low, _four_items(tiles, first), line)
            high = _add_products(high, _four_items(tiles, first + 4), line)
        for j in range(4):
            store(out, k + j * width, low[j])
            store(out, k + (4 + j) * width, high[j])


@part
def glu_forward(glu: GLU, row: int, out: Array) -> None:
    """Map this `row` of the input tape to the lines of `out`."""
    width, products = line_width(out), glu.products[row]
    _add_product(glu.tiles, glu.inputs[row], glu.bias, products)
    values, gates = glu.size * width, glu.gates * width
    for g in range(0, gates, width):
        raw = load_line(products, values + g)
        activation = sigmoid_of_negative(0 - raw)
        if glu.swish:
            activation = raw * activation
        else:
            store(products, values + g, activation)
        k = g
        while k < values:
            store(out, k, load_line(products, k) * activation)
            k += gates


@part
def glu_backward(glu: GLU, sums: GradSums, row: int, out_grad: Array, inputs_grad: Array) -> None:
    """Given `out_grad`, the gradient to this row's outputs, add to `inputs_grad` and `sums`."""
    width, products, count = line_width(out_grad), glu.products[row], sums.steps[-1]
    grad, values, gates = sums.pending[count], glu.size * width, glu.gates * width
    for g in range(0, gates, width):
        kept = load_line(products, values + g)
        if glu.swish:
            sigmoid = sigmoid_of_negative(0 - kept)
            activation = kept * sigmoid
            slope = fma(activation, 1 - sigmoid, sigmoid)
        else:
            activation, slope = kept, kept * (1 - kept)
        k, total = g, zero_line(grad)
        while k < values:
            store(grad, k, load_line(out_grad, k) * activation)
            total = fma(load_line(out_grad, k), load_line(products, k), total)
            k += gates
        store(grad, values + g, total * slope)
    _add_product(glu.tiles, grad, inputs_grad, inputs_grad)
    sums.steps[count], sums.steps[-1] = row, count + 1
    if count + 1 == len(sums.pending):
        flush_pending(glu, sums)


@part
def flush_pending(glu: GLU, sums: GradSums) -> None:
    """Add the pending steps to the gradients. Summing across lanes is slow, so it comes last."""
    pending, count, width = sums.pending, sums.steps[-1], line_width(sums.pending)
    outputs, inputs = sums.weight.shape
    for start in range(0, inputs if count else 0, _NEAR_INPUTS):
        for o in range(0, outputs, 4):
            for i in range(start, min(start + _NEAR_INPUTS, inputs), 4):
                _add_outer_products(glu.inputs, sums, o, i)
    for o in range(outputs if count else 0):
        total = zero_line(pending)
        for n in range(count):
            total = total + load_line(pending, n * pending.shape[1] + o * width)
        sums.bias[o] += lane_sum(total)
    sums.steps[-1] = 0


@inlined_part
def _add_outer_products(tape: Array, sums: GradSums, o: int, i: int) -> None:
    """For the weights from four inputs to four outputs."""
    weight, _, pending, steps = sums
    width, zero, inputs = line_width(tape), zero_line(tape), weight.shape[1]
    a = b = c = d = (zero, zero, zero, zero)
    for n in range(load_item(steps, len(steps) - 1)):
        x = _four_lines(tape, load_item(steps, n) * tape.shape[1] + i * width)
        grad = _four_lines(pending, n * pending.shape[1] + o * width)
        a, b = _add_products(a, x, grad[0]), _add_products(b, x, grad[1])
        c, d = _add_products(c, x, grad[2]), _add_products(d, x, grad[3])
    add_lane_sums(weight, o * inputs + i, a)
    add_lane_sums(weight, (o + 1) * inputs + i, b)
    add_lane_sums(weight, (o + 2) * inputs + i, c)
    add_lane_sums(weight, (o + 3) * inputs + i, d)
