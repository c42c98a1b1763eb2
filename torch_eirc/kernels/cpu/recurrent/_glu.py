"""A GLU on one row of a matrix product, forward and backward. Lanes are neighbouring outputs."""

from typing import Any, NamedTuple

from .._ellpack import Array
from .._jit import inlined_part, part
from .._simd import (
    fma,
    line_width,
    load_line,
    load_some,
    prefetch,
    sigmoid_of_negative,
    store,
    store_some,
    zero_line,
)


class GLU(NamedTuple):
    size: int
    gates: int
    shunts: int
    swish: bool
    factor: Array  # on each product, which spares scaling the weights; with a spare line
    bias: Array
    products: Array  # (rows, outputs), raw until `apply_glu` leaves what `glu_backward` needs


@inlined_part
def _scaled(glu: GLU, at: int, k: int, count: int) -> Any:
    raw = load_some(glu.products, at + k, count)
    return fma(raw, load_line(glu.factor, k), load_line(glu.bias, k))


@part
def apply_glu(glu: GLU, row: int, out: Array) -> None:
    """The row then holds the values, the gates (raw with `swish`) and the shunts."""
    size, gates, shunts, swish, _, _, products = glu
    width, at = line_width(out), row * products.shape[1]
    for g in range(0, gates, width):
        raw = _scaled(glu, at, size + g, gates - g)
        opening = sigmoid_of_negative(0 - raw)
        store_some(products, at + size + g, raw if swish else opening, gates - g)
        if swish:
            opening = raw * opening
        k = g
        while k < size:
            count = min(gates - g, size - k)
            value = _scaled(glu, at, k, count)
            store_some(products, at + k, value, count)
            store_some(out, k, value * opening, count)
            k += gates
    end = size + gates + shunts
    for k in range(size + gates, end, width):
        store_some(products, at + k, sigmoid_of_negative(0 - _scaled(glu, at, k, end - k)), end - k)


@part
def glu_backward(
    glu: GLU, row: int, out_grad: Array, logits_grad: Array, bias_grad: Array, products_grad: Array
) -> None:
    """Set this row's gradient to the raw products, and add to that of the bias."""
    size, gates, shunts, swish, factor, _, products = glu
    width, at = line_width(products), row * products.shape[1]

    def emit(k: int, count: int, grad: Any) -> None:
        prefetch(products, at - products.shape[1] + k)  # the row before is usually the next
        prefetch(products_grad, at - products.shape[1] + k)
        store(bias_grad, k, load_line(bias_grad, k) + grad)
        store_some(products_grad, at + k, load_line(factor, k) * grad, count)

    for g in range(0, gates, width):
        opening = load_some(products, at + size + g, gates - g)
        slope = opening * (1 - opening)
        if swish:
            sigmoid = sigmoid_of_negative(0 - opening)
            opening = opening * sigmoid
            slope = fma(opening, 1 - sigmoid, sigmoid)
        k, total = g, zero_line(products)
        while k < size:
            count = min(gates - g, size - k)
            grad = load_some(out_grad, k, count)
            total = fma(grad, load_some(products, at + k, count), total)
            emit(k, count, grad * opening)
            k += gates
        emit(size + g, gates - g, total * slope)
    for k in range(0, shunts, width):
        emit(size + gates + k, shunts - k, load_line(logits_grad, k))
