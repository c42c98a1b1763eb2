"""The fused time loops for one reservoir.

A group is one sequence, or one or two lines of them side by side: neuron i of lane b is at
[i * lanes + b]. `v` holds potentials; `x` holds rates and then the input channels. Sequences are
runs of rows in the 2-D `inputs` and `rates`, from `first[b]` for `length[b]` steps.
"""

from typing import NamedTuple

import numpy as np

from ._jit import loop, part, reordering_part
from ._matrix import Array, Matrix, grow_inhibition
from ._team import multiply_together
from ._vector import fma, line_width, load_item, load_line, sigmoid_of_negative, store, transpose


class Neurons(NamedTuple):
    size: int
    padded: int  # `size` rounded up to whole lines; the input channels start here
    steepness: float
    threshold: Array
    leak: Array


class Group(NamedTuple):
    """A reservoir at work on some sequences."""

    matrix: Matrix
    neurons: Neurons
    x: Array
    v: Array
    lanes: int
    team: Array


class Sequences(NamedTuple):
    rows: Array
    state: Array
    first: Array
    length: Array
    steps: int  # the greatest length


@part
def _fire(neurons: Neurons, x: Array, v: Array, lanes: int) -> None:
    width, steepness, threshold = line_width(x), neurons.steepness, neurons.threshold
    if lanes == 1:
        for k in range(0, neurons.padded, width):
            deficit = load_line(threshold, k) - load_line(v, k)
            store(x, k, sigmoid_of_negative(steepness * deficit))
    else:
        for i in range(neurons.size):
            for k in range(i * lanes, (i + 1) * lanes, width):
                deficit = load_item(threshold, i) - load_line(v, k)
                store(x, k, sigmoid_of_negative(steepness * deficit))


@part
def _put(values: Array, x: Array, start: int, lanes: int, lane: int) -> None:
    for i in range(len(values)):
        x[np.uint64((start + i) * lanes + lane)] = values[i]


@part
def _get(values: Array, x: Array, start: int, lanes: int, lane: int) -> None:
    for i in range(len(values)):
        values[i] = x[np.uint64((start + i) * lanes + lane)]


@part
def _begin(work: Group, state: Array) -> None:
    _, neurons, x, v, lanes, _ = work
    for b in range(len(state)):
        _put(state[b], v[b // lanes], 0, lanes, b % lanes)
    for group in range(len(x)):
        _fire(neurons, x[group], v[group], lanes)


@part
def _advance(work: Group, sequences: Sequences, step: int) -> None:
    """One step of every sequence. Those that end with it leave their potentials in `state`."""
    matrix, neurons, x, v, lanes, team = work
    inputs, state, first, length, _ = sequences
    for b in range(len(state)):
        if step < length[b]:
            _put(inputs[first[b] + step], x[b // lanes], neurons.padded, lanes, b % lanes)
    multiply_together(matrix, x, v, lanes, team)
    for group in range(len(x)):
        _fire(neurons, x[group], v[group], lanes)
    for b in range(len(state)):
        if step == length[b] - 1:
            _get(state[b], v[b // lanes], 0, lanes, b % lanes)


@part
def _write_rates(
    x: Array, lanes: int, rates: Array, first: Array, length: Array, step: int, square: Array
) -> None:
    count, width = rates.shape[1], line_width(x)
    whole = count - count % width
    for i in range(0, whole, width):
        if lanes == 1:
            store(rates, (first[0] + step) * count + i, load_line(x, i))
            continue
        for lane in range(0, lanes, width):
            transpose(x, i * lanes + lane, lanes, square, lane * width, width)
        for b in range(len(first)):
            if step < length[b]:
                store(rates, (first[b] + step) * count + i, load_line(square, b * width))
    for b in range(len(first)):
        if step < length[b]:
            _get(rates[first[b] + step, whole:], x, whole, lanes, b)


@part
def _read_rates(
    x: Array, lanes: int, rates: Array, first: Array, length: Array, step: int, square: Array
) -> None:
    """The inverse of `_write_rates`. Lanes that have not begun, going backward, get zeros."""
    count, width = rates.shape[1], line_width(x)
    whole = 0 if lanes == 1 else count - count % width
    for i in range(0, whole, width):
        for b in range(len(first)):
            if step < length[b]:
                store(square, b * width, load_line(rates, (first[b] + step) * count + i))
        for lane in range(0, lanes, width):
            transpose(square, lane * width, width, x, i * lanes + lane, lanes)
    for b in range(len(first)):
        if step < length[b]:
            _put(rates[first[b] + step, whole:], x, whole, lanes, b)


@loop
def run_group(work: Group, sequences: Sequences, rates: Array, square: Array) -> None:
    _begin(work, sequences.state)
    for step in range(sequences.steps):
        _advance(work, sequences, step)
        _write_rates(work.x[0], work.lanes, rates, sequences.first, sequences.length, step, square)


@loop
def adapt_groups(
    work: Group, sequences: Sequences, target_rate: Array, adaptation_rate: float, scratch: Array
) -> None:
    matrix, neurons, x, _, lanes, _ = work
    _, state, _, length, steps = sequences
    growth, total, live = scratch[0], scratch[1], scratch[2]
    width = line_width(x)
    _begin(work, state)
    for step in range(steps):
        _advance(work, sequences, step)
        if lanes == 1:
            for i in range(neurons.size):
                growth[i] = adaptation_rate * (x[0, i] - target_rate[i])
        else:
            alive = 0
            for b in range(len(state)):
                live[b] = step < length[b]
                alive += step < length[b]
            for i in range(neurons.size):
                line = 0 * load_line(live, 0)
                for group in range(len(x)):
                    for lane in range(0, lanes, width):
                        rate = load_line(x, group * x.shape[1] + i * lanes + lane)
                        line = fma(load_line(live, group * lanes + lane), rate, line)
                store(total, i * width, line)
            for i in range(neurons.size):
                summed = 0.0
                for lane in range(width):
                    summed += load_item(total, i * width + lane)
                growth[i] = adaptation_rate * (summed / alive - target_rate[i])
        grow_inhibition(matrix, growth)


@reordering_part
def _dot(weight: Array, x: Array, lanes: int, lane: int) -> float:
    """`weight` is float64, and so is the sum."""
    total = 0.0
    if lanes == 1:  # apart, so that the compiler sees neighbouring elements
        for i in range(len(weight)):
            total += load_item(weight, i) * load_item(x, i)
    else:
        for i in range(len(weight)):
            total += load_item(weight, i) * load_item(x, i * lanes + lane)
    return total


@loop
def forecast_group(
    work: Group, sequences: Sequences, weight: Array, bias: Array, feedback: Array, outputs: Array
) -> None:
    """Each output is written into the next row of `inputs`, which must be a scratch copy."""
    _, neurons, x, _, lanes, _ = work
    inputs, state, first, _, steps = sequences
    _begin(work, state)
    for b in range(len(state)):
        _put(inputs[first[b]], x[0], neurons.padded, lanes, b)
    for step in range(steps):
        if step:
            _advance(work, sequences, step)
        for b in range(len(state)):
            row = first[b] + step
            for k in range(len(feedback)):
                outputs[row, k] = _dot(weight[k], x[0], lanes, b) + bias[k]
                if step + 1 < steps:
                    inputs[row + 1, feedback[k]] = outputs[row, k]


@part
def _pull_back(
    neurons: Neurons, grad: Array, back: Array, rate: Array, extra: Array, lanes: int
) -> None:
    """grad = leak * grad + dr/dV * (back + extra)."""
    width, steepness, leak = line_width(grad), neurons.steepness, neurons.leak
    for k in range(0, neurons.padded * lanes, width):
        now = load_line(rate, k)
        if lanes == 1:
            kept = load_line(leak, k) * load_line(grad, k)
        else:
            kept = load_item(leak, np.uint32(k) // np.uint32(lanes)) * load_line(grad, k)
        wanted = load_line(back, k) + load_line(extra, k)
        store(grad, k, fma(steepness * now * (1 - now), wanted, kept))


@loop
def backward_group(
    work: Group, sequences: Sequences, grads: tuple[Array, ...], scratch: Array, squares: Array
) -> None:
    """`matrix` is the transpose. `state_grad` goes in for the last state, out for the first."""
    matrix, neurons, grad, back, lanes, team = work
    rates, state, first, length, steps = sequences
    rates_grad, state_grad, inputs_grad = grads
    rate, extra, potential = scratch[0], scratch[1], scratch[2]
    for step in range(steps - 1, -1, -1):
        _read_rates(rate, lanes, rates, first, length, step, squares[0])
        _read_rates(extra, lanes, rates_grad, first, length, step, squares[1])
        _pull_back(neurons, grad[0], back[0], rate, extra, lanes)
        for b in range(len(state)):
            if step == length[b] - 1:
                for i in range(neurons.size):
                    grad[0, i * lanes + b] += state_grad[b, i]
        multiply_together(matrix, grad, back, lanes, team)
        for b in range(len(state)):
            if step < length[b]:
                _get(inputs_grad[first[b] + step], back[0], neurons.padded, lanes, b)
    for b in range(len(state)):
        _put(state[b], potential, 0, lanes, b)
    _fire(neurons, rate, potential, lanes)
    _pull_back(neurons, grad[0], back[0], rate, scratch[3], lanes)
    for b in range(len(state)):
        _get(state_grad[b], grad[0], 0, lanes, b)
