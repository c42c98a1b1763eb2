"""The GLUs and the time loops of a block, for the equations of `functional/recurrent/`.

Matrices are contiguous, with a row for each step of each sequence. No kernel reads an address that
it writes, and no two threads write the same one, so none needs a barrier.
"""

from __future__ import annotations

import triton
import triton.language as tl

from .._device_functions import fire, kernel


@triton.jit
def _sigmoid(x: tl.tensor) -> tl.tensor:
    return fire(x, 0, 1)


@kernel
def glu_rows(
    products: tl.tensor,  # (rows, columns): the values, the gates and the shunts' logits
    outputs: tl.tensor,  # (rows, size)
    columns: tl.tensor,
    size: tl.tensor,
    gates: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """One program for each row."""
    row = tl.program_id(0).to(tl.int64)
    products += row * columns
    for first in range(0, size, BLOCK):
        k = first + tl.arange(0, BLOCK)
        opening = _sigmoid(tl.load(products + size + k % gates))
        tl.store(outputs + row * size + k, tl.load(products + k, k < size, 0) * opening, k < size)


@kernel
def glu_rows_backward(
    products: tl.tensor,
    outputs_grad: tl.tensor,
    logits_grad: tl.tensor,  # (rows, size): each neuron's share of its shunt's
    motif_starts: tl.tensor,  # (shunts + 1,) the neurons under each shunt
    products_grad: tl.tensor,
    columns: tl.tensor,
    size: tl.tensor,
    gates: tl.tensor,
    longest: tl.tensor,  # of the motifs
    BLOCK: tl.constexpr,
) -> None:
    """One program for each row."""
    row = tl.program_id(0).to(tl.int64)
    products += row * columns
    products_grad += row * columns
    for first in range(0, gates, BLOCK):
        gate = first + tl.arange(0, BLOCK)
        opening = _sigmoid(tl.load(products + size + gate, gate < gates, 0))
        total = tl.zeros_like(opening)
        for base in range(0, size, gates):
            real = (gate < gates) & (base + gate < size)
            grad = tl.load(outputs_grad + row * size + base + gate, real, 0)
            total += grad * tl.load(products + base + gate, real, 0)
            tl.store(products_grad + base + gate, grad * opening, real)
        tl.store(products_grad + size + gate, total * opening * (1 - opening), gate < gates)
    shunts = columns - size - gates
    for first in range(0, shunts, BLOCK):
        shunt = first + tl.arange(0, BLOCK)
        start = tl.load(motif_starts + shunt, shunt < shunts, 0)
        end = tl.load(motif_starts + shunt + 1, shunt < shunts, 0)
        total = tl.zeros([BLOCK], logits_grad.dtype.element_ty)
        for member in range(longest):
            total += tl.load(logits_grad + row * size + start + member, start + member < end, 0)
        tl.store(products_grad + size + gates + shunt, total, shunt < shunts)


@triton.jit
def _lanes(layout: tl.tuple, groups: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's sequence, and its lanes' indices and settings."""
    lane = tl.program_id(0) % groups * BLOCK + tl.arange(0, BLOCK)
    indices, settings = layout.indices + 4 * lane, layout.settings + 7 * lane
    return (
        (tl.program_id(0) // groups).to(tl.int64),
        (tl.load(indices), tl.load(indices + 1), tl.load(indices + 2), tl.load(indices + 3)),
        (
            tl.load(settings),
            tl.load(settings + 1),
            tl.load(settings + 2),
            tl.load(settings + 3),
            tl.load(settings + 4),
            tl.load(settings + 5),
            tl.load(settings + 6),
        ),
    )


@kernel
def shunted_steps(
    layout: tl.tuple,
    groups: tl.tensor,
    starts: tl.tensor,  # (T,): sequence b is at row starts[t] + b * stride
    lengths: tl.tensor,
    stride: tl.tensor,
    reverse: tl.tensor,
    products: tl.tensor,
    columns: tl.tensor,
    size: tl.tensor,
    drive: tl.tensor,  # (rows, size), as are the next two
    rates: tl.tensor,  # without LINKED, the potentials
    slopes: tl.tensor,  # of each potential by its shunt's logit
    first: tl.tensor,  # (B, size) potentials
    last: tl.tensor,
    BLOCK: tl.constexpr,
    LINKED: tl.constexpr,
) -> None:
    """One program for each sequence and group of whole motifs."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, column, partner, _target = indices
    leak, link, feedforward, input_weight, oscillates, steepness, rate_scale = settings
    real, length = neuron < size, tl.load(lengths + sequence).to(tl.int32)
    potential = tl.load(first + sequence * size + neuron, real, 0)
    rate = rate_scale * (fire(potential, 0, steepness) - 0.5)
    for visit in range(length):
        row = tl.load(starts + visit + reverse * (length - 1 - 2 * visit)) + sequence * stride
        shunt = _sigmoid(tl.load(products + row * columns + column, real, 0))
        memory, received = potential, tl.load(drive + row * size + neuron, real, 0)
        if LINKED:
            incoming = tl.gather(rate, partner, 0)
            memory = leak * potential + link * incoming
            received = input_weight * received + feedforward * incoming
        received *= tl.where(oscillates > 0, tl.sqrt(shunt), shunt)
        slope = ((1 - 0.5 * oscillates) * received - shunt * memory) * (1 - shunt)
        potential = (1 - shunt) * memory + received
        rate = rate_scale * (fire(potential, 0, steepness) - 0.5) if LINKED else potential
        tl.store(rates + row * size + neuron, rate, real)
        tl.store(slopes + row * size + neuron, slope, real)
    tl.store(last + sequence * size + neuron, potential, real)


@kernel
def shunted_steps_backward(
    layout: tl.tuple,
    groups: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    stride: tl.tensor,
    reverse: tl.tensor,
    products: tl.tensor,
    columns: tl.tensor,
    size: tl.tensor,
    rates: tl.tensor,  # these two are read only with LINKED
    first: tl.tensor,
    slopes: tl.tensor,
    rates_grad: tl.tensor,
    last_grad: tl.tensor,
    drive_grad: tl.tensor,  # and these three are the results
    logits_grad: tl.tensor,
    first_grad: tl.tensor,
    BLOCK: tl.constexpr,
    LINKED: tl.constexpr,
) -> None:
    """The same programs, each from its last visit to its first."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, column, _partner, target = indices
    leak, link, feedforward, input_weight, oscillates, steepness, rate_scale = settings
    real, length = neuron < size, tl.load(lengths + sequence).to(tl.int32)
    direct = tl.load(last_grad + sequence * size + neuron, real, 0)
    through_rate = tl.zeros_like(direct)
    for visit in range(length):
        row = tl.load(starts + visit + (1 - reverse) * (length - 1 - 2 * visit)) + sequence * stride
        shunt = _sigmoid(tl.load(products + row * columns + column, real, 0))
        grad = tl.load(rates_grad + row * size + neuron, real, 0)
        if LINKED:
            rate = tl.load(rates + row * size + neuron, real, 0) / rate_scale + 0.5
            grad = steepness * rate_scale * rate * (1 - rate) * (grad + through_rate)
        grad += direct
        memory, received = (
            (1 - shunt) * grad,
            tl.where(oscillates > 0, tl.sqrt(shunt), shunt) * grad,
        )
        slope = tl.load(slopes + row * size + neuron, real, 0)
        tl.store(logits_grad + row * size + neuron, grad * slope, real)
        tl.store(drive_grad + row * size + neuron, input_weight * received, real)
        direct = leak * memory
        if LINKED:
            sent = tl.gather(link * memory + feedforward * received, tl.maximum(target, 0), 0)
            through_rate = tl.where(target < 0, 0, sent)
    if LINKED:
        rate = fire(tl.load(first + sequence * size + neuron, real, 0), 0, steepness)
        direct += steepness * rate_scale * rate * (1 - rate) * through_rate
    tl.store(first_grad + sequence * size + neuron, direct, real)
