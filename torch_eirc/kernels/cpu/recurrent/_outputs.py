"""A block's last GLU, the normalisation and the shunted output neurons, forward and backward.

A row of `kept` has the normalised candidates, then the outputs' derivatives by their shunts'
logits, each in whole lines, and at its end the factor that normalised them.
"""

import math

from .._ellpack import Array
from .._jit import loop
from .._simd import fma, lane_sum, line_width, load_line, load_some, store, store_some, zero_line
from ._glu import GLU, apply_glu, glu_backward
from ._rows import Schedule, flushed, locate


@loop
def outputs_forward(
    schedule: Schedule,
    glu: GLU,
    norm: tuple[float, float],
    tapes: tuple[Array, Array, Array],
    state: Array,
    scratch: Array,
) -> None:
    """`norm` is the epsilon and the scale, and `state` (B, 2, ·) starts with the previous outputs.

    The tapes are the residual, the outputs and `kept`, which may have no columns.
    """
    (residual, outputs, kept), size, summed = tapes, glu.size, scratch[0]
    width = line_width(outputs)
    padded = -(-size // width) * width
    for visit in range(len(schedule.starts) * schedule.sequences):
        b, row = locate(schedule, visit)
        if row < 0:
            continue
        apply_glu(glu, row, summed)
        squares = zero_line(outputs)
        for k in range(0, size, width):
            line = load_some(summed, k, size - k) + load_some(residual, row * size + k, size - k)
            squares = fma(line, line, squares)
            store(summed, k, line)
        factor = norm[1] / math.sqrt(lane_sum(squares) / size + norm[0])
        previous, at = state[b, 0], row * kept.shape[1]
        shunts = row * glu.products.shape[1] + size + glu.gates
        for k in range(0, size, width):
            output = factor * load_line(summed, k)
            if kept.shape[1]:
                store(kept, at + k, output)
            if glu.shunts:
                shunt = load_some(glu.products, shunts + k, size - k)
                change = shunt * (output - load_line(previous, k))
                output = load_line(previous, k) + change
                store(previous, k, output)
                if kept.shape[1]:
                    store(kept, at + padded + k, change * (1 - shunt))
            store_some(outputs, row * size + k, output, size - k)
        if kept.shape[1]:
            kept[row, -1] = factor


@loop
def outputs_backward(
    schedule: Schedule,
    glu: GLU,
    norm: tuple[float, float],
    kept: Array,
    grads: tuple[Array, Array, Array],
    state: Array,
    scratch: Array,
) -> None:
    """`grads` are to the outputs and, as the results, to the residual and the products.

    The bias's is summed in the first row of `scratch`. The previous outputs' is left in `state`.
    """
    (outputs_grad, residual_grad, products_grad), size, width = grads, glu.size, line_width(kept)
    bias_grad, summed_grad, logits_grad = scratch[0], scratch[1], scratch[2]
    padded = -(-size // width) * width
    for visit in range(len(schedule.starts) * schedule.sequences - 1, -1, -1):
        b, row = locate(schedule, visit)
        if row < 0:
            continue
        carried, at, along = state[b, 0], row * kept.shape[1], zero_line(kept)
        shunts = row * glu.products.shape[1] + size + glu.gates
        for k in range(0, size, width):
            grad = load_some(outputs_grad, row * size + k, size - k)
            if glu.shunts:
                whole = flushed(grad + load_line(carried, k))
                grad = whole * load_some(glu.products, shunts + k, size - k)
                store(logits_grad, k, whole * load_line(kept, at + padded + k))
                store(carried, k, whole - grad)
            store(summed_grad, k, grad)
            along = fma(grad, load_line(kept, at + k), along)
        radial, factor = -lane_sum(along) / (size * norm[1] * norm[1]), kept[row, -1]
        for k in range(0, size, width):
            grad = factor * fma(load_line(kept, at + k), radial, load_line(summed_grad, k))
            store(summed_grad, k, grad)
            store_some(residual_grad, row * size + k, grad, size - k)
        glu_backward(glu, row, summed_grad, logits_grad, bias_grad, products_grad)
