"""The fused time loops for one reservoir, in the layout of `_lanes`.

`v` holds potentials; `x` holds rates and then the input channels. A call does one chunk of the
steps, and the next chunk carries on from `x` and `v`.
"""

from typing import NamedTuple

from .._diagonals import Diagonals
from .._ellpack import Array, Matrix, grow_inhibition
from .._jit import loop, part, part_by_class
from .._lanes import Neurons, dot, fire, get, pull_back, put, read_rows, write_rows, write_singles
from .._simd import fma, line_width, load_item, load_line, store
from .._team import Layout, multiply_together

Spans = tuple[Array, Array]  # the first row and the length of each sequence


class Group(NamedTuple):
    """A reservoir at work on some sequences."""

    matrix: Layout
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
    start: int  # this chunk's steps, counted in the order in which they are done
    stop: int


@part
def _begin(work: Group, sequences: Sequences) -> None:
    _, neurons, x, v, lanes, _ = work
    state = sequences.state
    if sequences.start:
        return
    for b in range(len(state)):
        put(state[b], v[b // lanes], 0, lanes, b % lanes)
    for group in range(len(x)):
        fire(neurons, x[group], v[group], lanes)


@part
def _advance(work: Group, sequences: Sequences, step: int) -> None:
    """One step of every sequence. Those that end with it leave their potentials in `state`."""
    matrix, neurons, x, v, lanes, team = work
    inputs, state, first, length = sequences[:4]
    for b in range(len(state)):
        if step < length[b]:
            put(inputs[first[b] + step], x[b // lanes], neurons.padded, lanes, b % lanes)
    multiply_together(matrix, x, v, lanes, team)
    for group in range(len(x)):
        fire(neurons, x[group], v[group], lanes)
    for b in range(len(state)):
        if step == length[b] - 1:
            get(state[b], v[b // lanes], 0, lanes, b % lanes)


def _write_any(
    matrix: Matrix, x: Array, lanes: int, rates: Array, spans: Spans, step: int, square: Array
) -> None:
    if lanes == 1:
        write_singles(x, rates, spans[0], spans[1], step)
        return
    for group in range(len(x)):
        own = slice(group * lanes, (group + 1) * lanes)
        write_rows(x[group], lanes, rates, spans[0][own], spans[1][own], step, square)


def _write_without_lanes(
    matrix: Diagonals, x: Array, lanes: int, rates: Array, spans: Spans, step: int, square: Array
) -> None:
    write_singles(x, rates, spans[0], spans[1], step)


# Turning lanes into rows is slow to compile, so a layout that has none is spared it.
_write = part_by_class({Matrix: _write_any, Diagonals: _write_without_lanes})


@loop
def run_group(work: Group, sequences: Sequences, rates: Array, square: Array) -> None:
    spans = sequences.first, sequences.length
    _begin(work, sequences)
    for step in range(sequences.start, sequences.stop):
        _advance(work, sequences, step)
        _write(work.matrix, work.x, work.lanes, rates, spans, step, square)


@loop
def adapt_groups(
    work: Group, sequences: Sequences, target_rate: Array, adaptation_rate: float, scratch: Array
) -> None:
    matrix, neurons, x, _, lanes, _ = work
    _, state, _, length, _, start, stop = sequences
    growth, total, live = scratch[0], scratch[1], scratch[2]
    width = line_width(x)
    _begin(work, sequences)
    for step in range(start, stop):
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


@loop
def forecast_group(
    work: Group, sequences: Sequences, weight: Array, bias: Array, feedback: Array, outputs: Array
) -> None:
    """Each output is written into the next row of `inputs`, which must be a scratch copy."""
    _, neurons, x, _, lanes, _ = work
    inputs, state, first, _, steps, start, stop = sequences
    _begin(work, sequences)
    for b in range(len(state)):
        put(inputs[first[b]], x[b // lanes], neurons.padded, lanes, b % lanes)
    for step in range(start, stop):
        if step:
            _advance(work, sequences, step)
        for b in range(len(state)):
            row = first[b] + step
            for k in range(len(feedback)):
                outputs[row, k] = dot(weight[k], x[b // lanes], lanes, b % lanes) + bias[k]
                if step + 1 < steps:
                    inputs[row + 1, feedback[k]] = outputs[row, k]


@loop
def backward_group(
    work: Group, sequences: Sequences, grads: tuple[Array, ...], scratch: Array, squares: Array
) -> None:
    """`matrix` is the transpose. `state_grad` goes in for the last state, out for the first."""
    matrix, neurons, grad, back, lanes, team = work
    rates, state, first, length, steps, start, stop = sequences
    rates_grad, state_grad, inputs_grad = grads
    rate, extra, potential = scratch[0], scratch[1], scratch[2]
    for step in range(steps - 1 - start, steps - 1 - stop, -1):
        read_rows(rate, lanes, rates, first, length, step, squares[0])
        read_rows(extra, lanes, rates_grad, first, length, step, squares[1])
        pull_back(neurons, grad[0], back[0], rate, extra, lanes)
        for b in range(len(state)):
            if step == length[b] - 1:
                for i in range(neurons.size):
                    grad[0, i * lanes + b] += state_grad[b, i]
        multiply_together(matrix, grad, back, lanes, team)
        for b in range(len(state)):
            if step < length[b]:
                get(inputs_grad[first[b] + step], back[0], neurons.padded, lanes, b)
    if stop < steps:
        return
    for b in range(len(state)):
        put(state[b], potential, 0, lanes, b)
    fire(neurons, rate, potential, lanes)
    pull_back(neurons, grad[0], back[0], rate, scratch[3], lanes)
    for b in range(len(state)):
        get(state_grad[b], grad[0], 0, lanes, b)
