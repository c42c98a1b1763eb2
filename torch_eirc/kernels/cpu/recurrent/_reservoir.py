"""A GLU and the reservoir of motifs that it drives, forward and backward.

The equations are those of `functional/recurrent/`. Rows of `state` and `scratch` end in spare
lines, and those from which neighbours are read also begin with one.
"""

from typing import Any, NamedTuple

import numpy as np

from .._ellpack import Array
from .._jit import inlined_part, loop, part
from .._simd import (
    HEIGHT,
    fma,
    gather,
    lane_sum,
    line_width,
    load_line,
    load_some,
    prefetch,
    root,
    sigmoid_of_negative,
    store,
    store_some,
    zero_line,
)
from ._glu import GLU, apply_glu, glu_backward
from ._rows import Schedule, flushed, locate

# The rows of `Neurons.table`, named as in `Motifs`.
THRESHOLD, TARGET, LEAK, PREVIOUS, NEXT, BIAS, FEEDFORWARD, INPUT, OSCILLATES = range(9)
FIRST, SECOND = 9, 10


class Neurons(NamedTuple):
    size: int
    column: int  # of the first among the block's rates
    steepness: float
    rate_scale: float
    has_bias_neurons: bool
    table: Array  # padded with zeros to whole lines
    channel: Array  # empty if each neuron has the channel of its own number
    shunt: Array


@inlined_part
def _line(table: Array, row: int, k: int) -> Any:
    return load_line(table, row * table.shape[1] + k)


@part
def _fire(neurons: Neurons, potential: Array, rate: Array) -> None:
    table, width = neurons.table, line_width(rate)
    for k in range(0, neurons.size, width):
        deficit = _line(table, THRESHOLD, k) - load_line(potential, k)
        excess = sigmoid_of_negative(neurons.steepness * deficit) - _line(table, TARGET, k)
        store(rate, width + k, neurons.rate_scale * excess)


@inlined_part
def _slope(neurons: Neurons, scaled: Any, k: int) -> Any:
    rate = fma(scaled, 1 / neurons.rate_scale, _line(neurons.table, TARGET, k))
    return (neurons.steepness * neurons.rate_scale) * rate * (1 - rate)


@inlined_part
def _inlet(table: Array, shunt: Any, k: int) -> Any:
    return fma(_line(table, OSCILLATES, k), root(shunt) - shunt, shunt)


@part
def _gather(source: Array, index: Array, target: Array) -> None:
    for k in range(0, len(index), HEIGHT):
        store(target, k, gather(source, index, k))


@part
def _scatter_add(source: Array, index: Array, count: int, target: Array) -> None:
    for i in range(np.uint64(count)):
        target[index[i]] += source[i]


@loop
def reservoir_forward(
    schedule: Schedule,
    glu: GLU,
    neurons: Neurons,
    tapes: tuple[Array, Array, Array],
    state: Array,
    scratch: Array,
) -> None:
    """`state` (B, 2, ·) has the potentials, and room for the rates.

    The tapes take the rates, the GLU's first outputs, and each neuron's derivative by its shunt's
    logit. The last two may have no columns.
    """
    (rates, residual, slopes), table, size = tapes, neurons.table, neurons.size
    width, drive, external, shunts = line_width(rates), scratch[0], scratch[1], scratch[2]
    if not len(neurons.channel):
        external = drive
    for b in range(schedule.first, schedule.first + schedule.sequences):
        _fire(neurons, state[b, 0], state[b, 1])
    for visit in range(len(schedule.starts) * schedule.sequences):
        b, row = locate(schedule, visit)
        if row < 0:
            continue
        apply_glu(glu, row, drive)
        kept = residual.shape[1]
        for k in range(0, kept, width):
            store_some(residual, row * kept + k, load_line(drive, k), kept - k)
        _gather(drive, neurons.channel, external)
        _gather(glu.products[row, glu.size + glu.gates :], neurons.shunt, shunts)

        potential, rate = state[b, 0], state[b, 1]
        for k in range(0, size, width):
            before, after = load_line(rate, width + k - 1), load_line(rate, width + k + 1)
            memory = fma(_line(table, LEAK, k), load_line(potential, k), _line(table, BIAS, k))
            memory = fma(_line(table, PREVIOUS, k), before, memory)
            memory = fma(_line(table, NEXT, k), after, memory)
            if neurons.has_bias_neurons:
                memory = fma(_line(table, FIRST, k), rate[width], memory)
                memory = fma(_line(table, SECOND, k), rate[width + 1], memory)
            received = _line(table, INPUT, k) * load_line(external, k)
            if glu.shunts:
                shunt = load_line(shunts, k)
                received = fma(_line(table, FEEDFORWARD, k), before, received)
                received, lost = _inlet(table, shunt, k) * received, shunt * memory
                memory = memory - lost
                if slopes.shape[1]:
                    power = fma(_line(table, OSCILLATES, k), -0.5, 1)
                    store(
                        slopes, row * slopes.shape[1] + k, (power * received - lost) * (1 - shunt)
                    )
            store(potential, k, memory + received)
        _fire(neurons, potential, rate)
        at = row * rates.shape[1] + neurons.column
        for k in range(0, size, width):
            store_some(rates, at + k, load_line(rate, width + k), size - k)


@loop
def reservoir_backward(
    schedule: Schedule,
    glu: GLU,
    neurons: Neurons,
    tapes: tuple[Array, Array, Array],
    grads: tuple[Array, Array, Array],
    state: Array,
    scratch: Array,
) -> None:
    """`tapes` are the rates, the slopes and the first potentials. `grads` are to the rates, the
    residual and, as the result, the products. The bias's is summed in the first row of `scratch`.

    `state` (B, 2, ·) carries the gradients to the potentials and to the rates.
    """
    (rates, slopes, first), (rates_grad, residual_grad, products_grad) = tapes, grads
    table, size, width = neurons.table, neurons.size, line_width(rates)
    bias_grad, to_previous, to_next, shunts = scratch[0], scratch[1], scratch[2], scratch[3]
    external_grad, shunts_grad, drive_grad, logits_grad = (
        scratch[4],
        scratch[5],
        scratch[6],
        scratch[7],
    )
    gathered = min(size, len(neurons.channel))
    for visit in range(len(schedule.starts) * schedule.sequences - 1, -1, -1):
        b, row = locate(schedule, visit)
        if row < 0:
            continue
        _gather(glu.products[row, glu.size + glu.gates :], neurons.shunt, shunts)
        direct, through_rate, at = state[b, 0], state[b, 1], row * rates.shape[1] + neurons.column
        to_first = to_second = zero_line(rates)
        for k in range(0, size, width):
            # The CPU does not foresee rows that go down while the lines in them go up.
            prefetch(rates, at - rates.shape[1] + k)
            prefetch(rates_grad, at - rates.shape[1] + k)
            prefetch(slopes, (row - 1) * slopes.shape[1] + k)
            prefetch(residual_grad, (row - 1) * residual_grad.shape[1] + k)
            rate_grad = load_some(rates_grad, at + k, size - k) + load_line(through_rate, k)
            slope = _slope(neurons, load_some(rates, at + k, size - k), k)
            memory = received = flushed(fma(slope, rate_grad, load_line(direct, k)))
            if glu.shunts:
                store(shunts_grad, k, memory * _line(slopes, row, k))
                shunt = load_line(shunts, k)
                received, memory = _inlet(table, shunt, k) * memory, (1 - shunt) * memory
            store(direct, k, _line(table, LEAK, k) * memory)
            store(external_grad, k, _line(table, INPUT, k) * received)
            fed = _line(table, FEEDFORWARD, k) * received
            store(to_previous, k, fma(_line(table, PREVIOUS, k), memory, fed))
            store(to_next, width + k, _line(table, NEXT, k) * memory)
            if neurons.has_bias_neurons:
                to_first = fma(_line(table, FIRST, k), memory, to_first)
                to_second = fma(_line(table, SECOND, k), memory, to_second)

        kept = residual_grad.shape[1]
        for k in range(0, glu.size, width):
            grad = load_some(residual_grad, row * kept + k, kept - k)
            store(drive_grad, k, grad if gathered else grad + load_line(external_grad, k))
            store(logits_grad, k, zero_line(rates))
        _scatter_add(external_grad, neurons.channel, gathered, drive_grad)
        _scatter_add(shunts_grad, neurons.shunt, size if glu.shunts else 0, logits_grad)
        for k in range(0, size, width):
            store(
                through_rate, k, load_line(to_previous, k + 1) + load_line(to_next, width + k - 1)
            )
        if neurons.has_bias_neurons:
            through_rate[0] += lane_sum(to_first)
            through_rate[1] += lane_sum(to_second)
        glu_backward(glu, row, drive_grad, logits_grad, bias_grad, products_grad)

    for b in range(schedule.first, schedule.first + schedule.sequences):
        _fire(neurons, first[b, 0], to_next)
        for k in range(0, size, width):
            slope = _slope(neurons, load_line(to_next, width + k), k)
            store(state[b, 0], k, fma(slope, _line(state[b], 1, k), load_line(state[b, 0], k)))
