"""The fused time loops for a block of `EIReservoirRNN`, on one line of sequences.

The equations are those of `nn/recurrent/_block.py`. The middle and exit GLUs share one tape of
inputs: the fast reservoir's rates, then the slow one's.
"""

from typing import NamedTuple

from .._ellpack import Array, Matrix, multiply
from .._jit import loop, part
from .._lanes import Neurons, fire, get, pull_back, read_rows, write_rows
from .._simd import fma, inverse_root, line_width, load_line, store, zero_line
from ._glu import GLU, GradSums, flush_pending, glu_backward, glu_forward


class Population(NamedTuple):
    """One reservoir at work. Going backward it is the transpose, and the arrays are gradients."""

    matrix: Matrix
    neurons: Neurons
    x: Array
    v: Array
    channels: Array  # the input's lines: a view of `x`, and going backward of `v`
    offset: int  # of its neurons among the block's


class Block(NamedTuple):
    entry: GLU
    middle: GLU
    exit: GLU
    fast: Population
    slow: Population
    normed: Array  # the tape of outputs, and after each the factor that normalised it
    norm_eps: float
    output_scale: float
    first: Array
    length: Array


@part
def _copy(source: Array, target: Array, count: int) -> None:
    for k in range(0, count * line_width(source), line_width(source)):
        store(target, k, load_line(source, k))


@part
def _clear(lines: Array) -> None:
    for k in range(0, len(lines), line_width(lines)):
        store(lines, k, zero_line(lines))


@part
def _multiply(pop: Population) -> None:
    multiply(pop.matrix, pop.x, pop.v, line_width(pop.x), 0, len(pop.matrix.starts) - 1)


@part
def _step_forward(pop: Population, length: Array, step: int, rates: Array, last: Array) -> None:
    """Step on the input in `pop.x`, and record the rates and any sequence's last state."""
    width, size = line_width(pop.x), pop.neurons.size
    _multiply(pop)
    fire(pop.neurons, pop.x, pop.v, width)
    _copy(pop.x, rates[pop.offset * width :], size)
    for b in range(len(length)):
        if step == length[b] - 1:
            get(last[b, pop.offset : pop.offset + size], pop.v, 0, width, b)


@loop
def run_block(
    block: Block, start: int, stop: int, inputs: Array, outputs: Array, last: Array, scratch: Array
) -> None:
    """The potentials begin in the reservoirs' `v`. Tapes of one row keep nothing."""
    entry, middle, exit, fast, slow, normed, norm_eps, output_scale, first, length = block
    width, size = line_width(inputs), exit.size
    step_inputs, in_square, out_square = scratch[0], scratch[1], scratch[2]
    fire(fast.neurons, fast.x, fast.v, width)
    fire(slow.neurons, slow.x, slow.v, width)
    for step in range(start, stop):
        row = step % len(normed)
        # Through scratch, so that the lanes of ended sequences stay finite on the tape.
        read_rows(step_inputs, width, inputs, first, length, step, in_square)
        _copy(step_inputs, entry.inputs[row], inputs.shape[1])
        gated, rates, y = fast.channels, exit.inputs[row], normed[row]
        glu_forward(entry, row, gated)
        _step_forward(fast, length, step, rates, last)
        glu_forward(middle, row, slow.channels)
        _step_forward(slow, length, step, rates, last)
        glu_forward(exit, row, y)

        squares = zero_line(y)
        for k in range(0, size * width, width):
            line = load_line(y, k) + load_line(gated, k)
            squares = fma(line, line, squares)
            store(y, k, line)
        factor = output_scale * inverse_root(fma(squares, 1 / size, norm_eps))
        for k in range(0, size * width, width):
            store(y, k, factor * load_line(y, k))
        store(y, size * width, factor)
        write_rows(y, width, outputs, first, length, step, out_square)


@part
def _step_backward(
    pop: Population, length: Array, step: int, rates: Array, rates_grad: Array, last_grad: Array
) -> None:
    """Step back. `pop.x` is the gradient to the potentials, and `pop.v` to rates and input."""
    width = line_width(rates)
    begin = pop.offset * width
    pull_back(pop.neurons, pop.x, pop.v, rates[begin:], rates_grad[begin:], width)
    for b in range(len(length)):
        if step == length[b] - 1:
            for i in range(pop.neurons.size):
                pop.x[i * width + b] += last_grad[b, pop.offset + i]
    _multiply(pop)


@part
def _has_grad(block: Block, outputs_grad: Array, step: int) -> bool:
    """Whether any output of this step has a gradient. Many losses look at one step alone."""
    count = 0
    for b in range(len(block.length)):
        if step < block.length[b]:
            row = outputs_grad[block.first[b] + step]
            for i in range(len(row)):
                count += row[i] != 0
    return count > 0


@loop
def backward_block(
    block: Block,
    start: int,
    stop: int,
    sums: tuple[GradSums, GradSums, GradSums],
    grads: tuple[Array, Array, Array],
    scratch: Array,
) -> None:
    """Go back from step `stop` - 1 to `start`. An `inputs_grad` without rows is not wanted."""
    entry, middle, exit, fast, slow, normed, _, output_scale, first, length = block
    outputs_grad, last_grad, inputs_grad = grads
    width, size = line_width(normed), exit.size
    y_grad, sum_grad, rates_grad, step_grad = scratch[0], scratch[1], scratch[2], scratch[3]
    in_square, out_square = scratch[4], scratch[5]
    for step in range(stop - 1, start - 1, -1):
        rates, y = exit.inputs[step], normed[step]
        _clear(rates_grad[: len(rates)])
        has_grad = _has_grad(block, outputs_grad, step)
        if has_grad:
            read_rows(y_grad, width, outputs_grad, first, length, step, in_square)
            along = zero_line(y)
            for k in range(0, size * width, width):
                along = fma(load_line(y_grad, k), load_line(y, k), along)
            along, factor = along * (-1 / (size * output_scale**2)), load_line(y, size * width)
            for k in range(0, size * width, width):
                store(sum_grad, k, factor * fma(along, load_line(y, k), load_line(y_grad, k)))
            glu_backward(exit, sums[2], step, sum_grad, rates_grad)
        _step_backward(slow, length, step, rates, rates_grad, last_grad)
        glu_backward(middle, sums[1], step, slow.channels, rates_grad)
        _step_backward(fast, length, step, rates, rates_grad, last_grad)

        gated = fast.channels
        for k in range(0, size * width * has_grad, width):
            store(gated, k, load_line(gated, k) + load_line(sum_grad, k))
        _clear(step_grad[: entry.inputs.shape[1] * (len(inputs_grad) > 0)])
        glu_backward(entry, sums[0], step, gated, step_grad)
        if len(inputs_grad):
            write_rows(step_grad, width, inputs_grad, first, length, step, out_square)
    flush_pending(entry, sums[0])
    flush_pending(middle, sums[1])
    flush_pending(exit, sums[2])


@loop
def first_state_grad(pop: Population, potential: Array, scratch: Array) -> None:
    """After the last step back, leave in `pop.x` the gradient to the first `potential`."""
    width = line_width(potential)
    fire(pop.neurons, scratch[0], potential, width)
    pull_back(pop.neurons, pop.x, pop.v, scratch[0], scratch[1], width)
