"""A block's GLUs and its normalisation, with one program for each row of a contiguous matrix.

No kernel reads an address that it writes, and no two threads write the same one.
"""

from __future__ import annotations

import triton
import triton.language as tl

from .._device_functions import kernel, sigmoid


@triton.jit
def _dot(left: tl.tensor, right: tl.tensor, size: tl.tensor, BLOCK: tl.constexpr) -> tl.tensor:
    total = tl.zeros([BLOCK], left.dtype.element_ty)
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        total += tl.load(left + k, k < size, 0) * tl.load(right + k, k < size, 0)
    return tl.sum(total, 0)


@triton.jit
def _folding(
    settings: tl.tensor,
    weight: tl.tensor,
    log_gain: tl.tensor,
    has_gain: tl.tensor,
    size: tl.tensor,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """The factor on a row of weights, and how fast its log falls for each unit of a weight."""
    unit = tl.load(settings + 3)
    relative = unit * _dot(weight, weight, size, BLOCK) + tl.load(settings + 4)
    gain = tl.exp(tl.load(log_gain, has_gain != 0, 0))
    return tl.load(settings) * gain / tl.sqrt(relative), unit / relative


@kernel
def fold_rows(
    settings: tl.tensor,  # as in `GLULayout`
    weight: tl.tensor,  # (rows, size)
    log_gain: tl.tensor,
    has_gain: tl.tensor,
    size: tl.tensor,
    bias: tl.tensor,
    has_bias: tl.tensor,
    folded_weight: tl.tensor,
    folded_bias: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """A GLU's parameters as those of a plain linear map."""
    row = tl.program_id(0).to(tl.int64)
    settings += 5 * row
    weight += row * size
    factor, _shrinkage = _folding(settings, weight, log_gain + row, has_gain, size, BLOCK)
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        tl.store(folded_weight + row * size + k, factor * tl.load(weight + k, k < size), k < size)
    trained = tl.load(settings + 1) * tl.load(bias + row, has_bias != 0, 0)
    tl.store(folded_bias + row, trained + tl.load(settings + 2))


@kernel
def fold_rows_backward(
    settings: tl.tensor,
    weight: tl.tensor,
    log_gain: tl.tensor,
    has_gain: tl.tensor,
    size: tl.tensor,
    folded_grad: tl.tensor,
    weight_grad: tl.tensor,  # these two are the results
    log_gain_grad: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    weight += row * size
    folded_grad += row * size
    factor, shrinkage = _folding(settings + 5 * row, weight, log_gain + row, has_gain, size, BLOCK)
    radial = factor * _dot(folded_grad, weight, size, BLOCK)
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        grad = factor * tl.load(folded_grad + k, k < size)
        grad -= radial * shrinkage * tl.load(weight + k, k < size)
        tl.store(weight_grad + row * size + k, grad, k < size)
    tl.store(log_gain_grad + row, radial)


@triton.jit
def _opening(gate: tl.tensor, swish: tl.tensor) -> tl.tuple:
    """A gate's factor on its values, and that factor's slope."""
    share = sigmoid(gate)
    slope = share * (1 - share)
    return (
        tl.where(swish != 0, gate * share, share),
        tl.where(swish != 0, share + gate * slope, slope),
    )


@kernel
def glu_rows(
    products: tl.tensor,  # (rows, columns): the values, the gates and the shunts' logits
    columns: tl.tensor,
    size: tl.tensor,
    gates: tl.tensor,
    swish: tl.tensor,
    outputs: tl.tensor,  # (rows, size)
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    products += row * columns
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        opening, _slope = _opening(tl.load(products + size + k % gates), swish)
        tl.store(outputs + row * size + k, tl.load(products + k, k < size, 0) * opening, k < size)


@triton.jit
def _segment_sums(
    values: tl.tensor, starts: tl.tensor, real: tl.tensor, longest: tl.tensor, BLOCK: tl.constexpr
) -> tl.tensor:
    """The sums of `values` from each of `starts` to the next."""
    start, end = tl.load(starts, real, 0), tl.load(starts + 1, real, 0)
    total = tl.zeros([BLOCK], values.dtype.element_ty)
    for member in range(longest):
        total += tl.load(values + start + member, start + member < end, 0)
    return total


@kernel
def glu_rows_backward(
    products: tl.tensor,
    columns: tl.tensor,
    size: tl.tensor,
    gates: tl.tensor,
    swish: tl.tensor,
    channel_starts: tl.tensor,  # (size + 1,) the readers of each output
    most_readers: tl.tensor,
    drive_grad: tl.tensor,  # (rows, readers)
    readers: tl.tensor,
    motif_starts: tl.tensor,  # (shunts + 1,) the neurons under each shunt
    longest_motif: tl.tensor,
    logits_grad: tl.tensor,  # (rows, size): each neuron's share of its shunt's
    residual_grad: tl.tensor,  # (rows, residuals): more for the first outputs
    residuals: tl.tensor,
    products_grad: tl.tensor,  # the result
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    products += row * columns
    products_grad += row * columns
    drive_grad += row * readers
    for first in range(0, gates, BLOCK):
        gate = first + tl.arange(0, BLOCK)
        opening, slope = _opening(tl.load(products + size + gate, gate < gates, 0), swish)
        total = tl.zeros_like(opening)
        for base in range(0, size, gates):
            k = base + gate
            real = (gate < gates) & (k < size)
            grad = _segment_sums(drive_grad, channel_starts + k, real, most_readers, BLOCK)
            grad += tl.load(residual_grad + row * residuals + k, real & (k < residuals), 0)
            total += grad * tl.load(products + k, real, 0)
            tl.store(products_grad + k, grad * opening, real)
        tl.store(products_grad + size + gate, total * slope, gate < gates)
    shunts = columns - size - gates
    logits_grad += row * size
    for first in range(0, shunts, BLOCK):
        k = first + tl.arange(0, BLOCK)
        total = _segment_sums(logits_grad, motif_starts + k, k < shunts, longest_motif, BLOCK)
        tl.store(products_grad + size + gates + k, total, k < shunts)


@kernel
def norm_rows(
    settings: tl.tensor,  # the epsilon and the scale
    size: tl.tensor,
    values: tl.tensor,  # (rows, size)
    residual: tl.tensor,  # (rows, residual_width), whose first columns are added
    residual_width: tl.tensor,
    outputs: tl.tensor,
    factors: tl.tensor,  # (rows,) by which the sums were multiplied
    BLOCK: tl.constexpr,
) -> None:
    """RMS normalisation."""
    row = tl.program_id(0).to(tl.int64)
    values += row * size
    residual += row * residual_width
    squares = tl.zeros([BLOCK], values.dtype.element_ty)
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        summed = tl.load(values + k, k < size, 0) + tl.load(residual + k, k < size, 0)
        squares += summed * summed
    factor = tl.load(settings + 1) / tl.sqrt(tl.sum(squares, 0) / size + tl.load(settings))
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        summed = tl.load(values + k, k < size, 0) + tl.load(residual + k, k < size, 0)
        tl.store(outputs + row * size + k, factor * summed, k < size)
    tl.store(factors + row, factor)


@kernel
def norm_rows_backward(
    settings: tl.tensor,
    size: tl.tensor,
    outputs: tl.tensor,
    factors: tl.tensor,
    outputs_grad: tl.tensor,
    summed_grad: tl.tensor,  # the result
    BLOCK: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64)
    outputs += row * size
    outputs_grad += row * size
    scale, factor = tl.load(settings + 1), tl.load(factors + row)
    radial = _dot(outputs_grad, outputs, size, BLOCK) / (size * scale * scale)
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        grad = tl.load(outputs_grad + k, k < size) - radial * tl.load(outputs + k, k < size)
        tl.store(summed_grad + row * size + k, factor * grad, k < size)
