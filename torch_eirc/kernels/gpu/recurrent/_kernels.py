"""The time loops of a block, with one program for each sequence and group of `Lanes`.

Matrices have a row for each step of each sequence. No kernel reads an address that it writes, and
no two threads write the same one, so none needs a barrier.
"""

from __future__ import annotations

import triton
import triton.language as tl

from .._device_functions import fire, kernel, sigmoid


@triton.jit
def _lanes(layout: tl.tuple, groups: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This program's sequence, and where its lanes' indices and settings are."""
    first = tl.program_id(0) % groups * BLOCK
    sequence = (tl.program_id(0) // groups).to(tl.int64)
    lane = first + tl.arange(0, BLOCK)
    return sequence, layout.indices + 5 * lane, layout.settings + 9 * lane


@triton.jit
def _copies(groups: tl.tensor) -> tl.tensor:
    """How many of this program's first lanes repeat the first group's bias neurons."""
    return 2 * tl.minimum(tl.program_id(0) % groups, 1)


@triton.jit
def _three(row: tl.tensor) -> tl.tuple:
    return tl.load(row), tl.load(row + 1), tl.load(row + 2)


@triton.jit
def _step(visit: tl.tensor, length: tl.tensor, from_the_end: tl.tensor) -> tl.tensor:
    return visit + from_the_end * (length - 1 - 2 * visit)


@triton.jit
def _from_targets(sent: tl.tensor, target: tl.tensor) -> tl.tensor:
    """What each lane gets back from the one whose partner it is."""
    return tl.where(target < 0, 0, tl.gather(sent, tl.maximum(target, 0), 0))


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
    """Neurons under shunting inhibition."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, column, partner = _three(indices)
    leak, input_weight, link = _three(settings)
    steepness, rate_scale, feedforward = _three(settings + 3)
    oscillates = tl.load(settings + 6)
    real, length = neuron < size, tl.load(lengths + sequence).to(tl.int32)
    potential = tl.load(first + sequence * size + neuron, real, 0)
    rate = rate_scale * (fire(potential, 0, steepness) - 0.5)
    for visit in range(length):
        row = tl.load(starts + _step(visit, length, reverse)) + sequence * stride
        shunt = sigmoid(tl.load(products + row * columns + column, real, 0))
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
    """From each sequence's last visit to its first."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, column, target = tl.load(indices), tl.load(indices + 1), tl.load(indices + 3)
    leak, input_weight, link = _three(settings)
    steepness, rate_scale, feedforward = _three(settings + 3)
    oscillates = tl.load(settings + 6)
    real, length = neuron < size, tl.load(lengths + sequence).to(tl.int32)
    direct = tl.load(last_grad + sequence * size + neuron, real, 0)
    through_rate = tl.zeros_like(direct)
    for visit in range(length):
        row = tl.load(starts + _step(visit, length, 1 - reverse)) + sequence * stride
        shunt = sigmoid(tl.load(products + row * columns + column, real, 0))
        grad = tl.load(rates_grad + row * size + neuron, real, 0)
        if LINKED:
            rate = tl.load(rates + row * size + neuron, real, 0) / rate_scale + 0.5
            grad = steepness * rate_scale * rate * (1 - rate) * (grad + through_rate)
        grad += direct
        memory = (1 - shunt) * grad
        received = tl.where(oscillates > 0, tl.sqrt(shunt), shunt) * grad
        slope = tl.load(slopes + row * size + neuron, real, 0)
        tl.store(logits_grad + row * size + neuron, grad * slope, real)
        tl.store(drive_grad + row * size + neuron, input_weight * received, real)
        direct = leak * memory
        if LINKED:
            through_rate = _from_targets(link * memory + feedforward * received, target)
    if LINKED:
        rate = fire(tl.load(first + sequence * size + neuron, real, 0), 0, steepness)
        direct += steepness * rate_scale * rate * (1 - rate) * through_rate
    tl.store(first_grad + sequence * size + neuron, direct, real)


@kernel
def motif_steps(
    layout: tl.tuple,
    groups: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    stride: tl.tensor,
    reverse: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,  # from row to row of the rates and the potentials, which are views
    drive: tl.tensor,  # (rows, channels)
    channels: tl.tensor,
    rates: tl.tensor,  # (rows, size), scaled
    first: tl.tensor,  # (B, size) potentials
    has_first: tl.tensor,  # or else each neuron starts at its target rate
    last: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Neurons without shunts. Each group runs its own copy of the two bias neurons."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, channel, partner = _three(indices)
    leak, input_weight, link = _three(settings)
    steepness, rate_scale, threshold = _three(settings + 3)
    target_rate, from_exciter, from_inhibitor = _three(settings + 6)
    lane, length = tl.arange(0, BLOCK), tl.load(lengths + sequence).to(tl.int32)
    own = (neuron < size) & (lane >= _copies(groups))
    if has_first != 0:
        potential = tl.load(first + sequence * width + neuron, neuron < size, 0)
    else:
        potential = threshold + tl.log(target_rate / (1 - target_rate)) / steepness
    rate = fire(potential, threshold, steepness)
    for visit in range(length):
        row = tl.load(starts + _step(visit, length, reverse)) + sequence * stride
        received = input_weight * tl.load(drive + row * channels + channel, channel >= 0, 0)
        recurrent = link * tl.gather(rate, partner, 0)
        recurrent += from_exciter * tl.gather(rate, tl.zeros_like(lane), 0)
        recurrent += from_inhibitor * tl.gather(rate, tl.zeros_like(lane) + 1, 0)
        potential = leak * potential + recurrent + received
        rate = fire(potential, threshold, steepness)
        tl.store(rates + row * width + neuron, rate_scale * (rate - target_rate), own)
    tl.store(last + sequence * width + neuron, potential, own)


@kernel
def motif_steps_backward(
    layout: tl.tuple,
    groups: tl.tensor,
    starts: tl.tensor,
    lengths: tl.tensor,
    stride: tl.tensor,
    reverse: tl.tensor,
    size: tl.tensor,
    width: tl.tensor,
    rates: tl.tensor,
    first: tl.tensor,
    has_first: tl.tensor,  # or else the last two results are left as they are
    rates_grad: tl.tensor,
    last_grad: tl.tensor,
    drive_grad: tl.tensor,  # (rows, readers)
    readers: tl.tensor,
    first_grad: tl.tensor,  # but for the bias neurons
    bias_grad: tl.tensor,  # (B, groups, 2): each group's share of theirs
    BLOCK: tl.constexpr,
) -> None:
    """Gradients add up, so each copy of a bias neuron carries what its own group asks of it."""
    sequence, indices, settings = _lanes(layout, groups, BLOCK)
    neuron, target, reader = tl.load(indices), tl.load(indices + 3), tl.load(indices + 4)
    leak, input_weight, link = _three(settings)
    steepness, rate_scale, threshold = _three(settings + 3)
    target_rate, from_exciter, from_inhibitor = _three(settings + 6)
    lane, length = tl.arange(0, BLOCK), tl.load(lengths + sequence).to(tl.int32)
    real = neuron < size
    own = real & (lane >= _copies(groups))
    direct = tl.load(last_grad + sequence * width + neuron, own, 0)
    through_rate = tl.zeros_like(direct)
    for visit in range(length):
        row = tl.load(starts + _step(visit, length, 1 - reverse)) + sequence * stride
        rate = tl.load(rates + row * width + neuron, real, 0) / rate_scale + target_rate
        wanted = through_rate + rate_scale * tl.load(rates_grad + row * width + neuron, own, 0)
        grad = direct + steepness * rate * (1 - rate) * wanted
        tl.store(drive_grad + row * readers + reader, input_weight * grad, reader >= 0)
        direct = leak * grad
        through_rate = _from_targets(link * grad, target)
        through_rate = tl.where(lane == 0, tl.sum(from_exciter * grad, 0), through_rate)
        through_rate = tl.where(lane == 1, tl.sum(from_inhibitor * grad, 0), through_rate)
    if has_first != 0:
        rate = fire(tl.load(first + sequence * width + neuron, real, 0), threshold, steepness)
        direct += steepness * rate * (1 - rate) * through_rate
        tl.store(first_grad + sequence * width + neuron, direct, real & (lane > 1))
        tl.store(bias_grad + 2 * tl.program_id(0).to(tl.int64) + lane, direct, lane < 2)
