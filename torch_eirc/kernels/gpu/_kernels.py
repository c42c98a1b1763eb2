"""The time loops as Triton kernels. A program holds a whole reservoir's potentials in a block.

They are free of races by construction. No program touches what another writes in the same launch,
and a barrier stands between a program's load and store of one address, in either order.

A launch covers `steps` steps from step `first` of the sequences. Tensors with a time axis arrive as
views that begin there, and a `..._stride` is the length of the time axis behind such a view.
`lengths` are read only if the batch is `ragged`.
"""

from __future__ import annotations

import triton.language as tl

from ._device_functions import fire, grow_inhibition, kernel, live_steps, multiply, neurons_of


@kernel
def run_steps(
    layout: tl.tuple,
    size: tl.tensor,
    links: tl.tensor,
    state: tl.tensor,  # (M, B, N), advanced in place
    drive: tl.tensor,  # (M, B, steps, N): the input weights times the inputs
    drive_stride: tl.tensor,
    rates: tl.tensor,  # (M, B, steps, N), left as it is past each length
    rates_stride: tl.tensor,
    lengths: tl.tensor,
    ragged: tl.tensor,
    batch: tl.tensor,
    first: tl.tensor,
    steps: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """One program for each sequence."""
    sequence = tl.program_id(0).to(tl.int64)
    member = sequence // batch
    neuron, real, leak, threshold, steepness = neurons_of(layout, member, size, BLOCK)
    state += sequence * size
    drive += sequence * drive_stride * size
    rates += sequence * rates_stride * size

    potential = tl.load(state + neuron, real, 0)
    rate = fire(potential, threshold, steepness)
    for _ in range(live_steps(lengths, ragged, sequence % batch, first, steps)):
        potential = leak * potential + tl.load(drive + neuron, real, 0)
        potential += multiply(layout, member, size, links, rate, BLOCK, LEVELS)
        rate = fire(potential, threshold, steepness)
        tl.store(rates + neuron, rate, real)
        drive += size
        rates += size
    tl.debug_barrier()
    tl.store(state + neuron, potential, real)


@kernel
def backward_steps(
    layout: tl.tuple,  # of the transposed weights
    size: tl.tensor,
    links: tl.tensor,
    direct_grad: tl.tensor,  # (M, B, N): what later steps ask of the potential, updated in place
    rate_grad: tl.tensor,  # (M, B, N): and of the rate
    rates: tl.tensor,  # (M, B, steps, N), as are the next two
    rates_grad: tl.tensor,
    drive_grad: tl.tensor,  # left as it is past each length
    lengths: tl.tensor,
    ragged: tl.tensor,
    batch: tl.tensor,
    first: tl.tensor,
    steps: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """One program for each sequence, from its last step to its first."""
    sequence = tl.program_id(0).to(tl.int64)
    member = sequence // batch
    neuron, real, leak, _threshold, steepness = neurons_of(layout, member, size, BLOCK)
    direct_grad += sequence * size
    rate_grad += sequence * size
    live = live_steps(lengths, ragged, sequence % batch, first, steps)
    row = (sequence * steps + live) * size

    direct = tl.load(direct_grad + neuron, real, 0)
    through_rate = tl.load(rate_grad + neuron, real, 0)
    for _ in range(live):
        row -= size
        rate = tl.load(rates + row + neuron, real, 0)
        wanted = through_rate + tl.load(rates_grad + row + neuron, real, 0)
        grad = direct + steepness * rate * (1 - rate) * wanted
        tl.store(drive_grad + row + neuron, grad, real)
        direct = leak * grad
        through_rate = multiply(layout, member, size, links, grad, BLOCK, LEVELS)
    tl.debug_barrier()
    tl.store(direct_grad + neuron, direct, real)
    tl.store(rate_grad + neuron, through_rate, real)


@kernel
def adapt_steps(
    layout: tl.tuple,  # whose weights change in place
    size: tl.tensor,
    links: tl.tensor,
    state: tl.tensor,  # (M, B, N), advanced in place
    drive: tl.tensor,  # (M, B, steps, N)
    lengths: tl.tensor,
    ragged: tl.tensor,
    batch: tl.tensor,
    first: tl.tensor,
    steps: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """One program for each reservoir, which takes its sequences in turn at every step."""
    member = tl.program_id(0).to(tl.int64)
    neuron, real, leak, threshold, steepness = neurons_of(layout, member, size, BLOCK)
    for step in range(steps):
        total = tl.full((BLOCK,), 0, leak.dtype)
        alive = 0
        for index in range(batch):
            if step < live_steps(lengths, ragged, index, first, steps):
                sequence = member * batch + index
                potential = tl.load(state + sequence * size + neuron, real, 0)
                rate = fire(potential, threshold, steepness)
                driven = tl.load(drive + (sequence * steps + step) * size + neuron, real, 0)
                potential = leak * potential + driven
                potential += multiply(layout, member, size, links, rate, BLOCK, LEVELS)
                tl.debug_barrier()
                tl.store(state + sequence * size + neuron, potential, real)
                total += fire(potential, threshold, steepness)
                alive += 1
        if alive > 0:
            grow_inhibition(layout, member, size, links, neuron, total / alive, BLOCK, LEVELS)
        tl.debug_barrier()


@kernel
def adapt_to_rates(
    layout: tl.tuple,  # whose weights change in place
    size: tl.tensor,
    links: tl.tensor,
    rates: tl.tensor,  # (M, B, N) at step `first`
    lengths: tl.tensor,
    ragged: tl.tensor,
    batch: tl.tensor,
    first: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """One program for each reservoir, which applies the rule once."""
    member = tl.program_id(0).to(tl.int64)
    neuron, real, leak, _threshold, _steepness = neurons_of(layout, member, size, BLOCK)
    total = tl.full((BLOCK,), 0, leak.dtype)
    alive = 0
    for index in range(batch):
        if live_steps(lengths, ragged, index, first, 1) > 0:
            total += tl.load(rates + (member * batch + index) * size + neuron, real, 0)
            alive += 1
    if alive > 0:
        grow_inhibition(layout, member, size, links, neuron, total / alive, BLOCK, LEVELS)


@kernel
def forecast_steps(
    layout: tl.tuple,
    size: tl.tensor,
    links: tl.tensor,
    state: tl.tensor,  # (M, B, N), advanced in place
    fed_inputs: tl.tensor,  # (M, B, O): the fed channels that the state has just consumed, likewise
    drive: tl.tensor,  # (M, B, steps, N): from the supplied channels of the step after each output
    fed_weight: tl.tensor,  # (M, O, N): the input weights of the fed channels
    readout: tl.tensor,  # (M, O, N + O) float64: on the rates, then on the fed channels
    offsets: tl.tensor,  # (M, B, steps, O) float64: the bias and the supplied channels' share
    outputs: tl.tensor,  # (M, B, steps, O)
    outputs_stride: tl.tensor,
    width: tl.tensor,  # O
    batch: tl.tensor,
    steps: tl.tensor,
    BLOCK: tl.constexpr,
    LEVELS: tl.constexpr,
) -> None:
    """One program for each sequence. A step reads the outputs, then advances on them."""
    sequence = tl.program_id(0).to(tl.int64)
    member = sequence // batch
    neuron, real, leak, threshold, steepness = neurons_of(layout, member, size, BLOCK)
    channel = tl.arange(0, BLOCK)
    is_fed = channel < width
    state += sequence * size
    fed_inputs += sequence * width
    drive += sequence * steps * size
    offsets += sequence * steps * width
    outputs += sequence * outputs_stride * width

    potential = tl.load(state + neuron, real, 0)
    fed = tl.load(fed_inputs + channel, is_fed, 0)
    for _ in range(steps):
        rate = fire(potential, threshold, steepness)
        potential = leak * potential + tl.load(drive + neuron, real, 0)
        consumed = fed
        for output in range(width):
            row = member * width + output
            weights = readout + row * (size + width)
            terms = tl.load(weights + neuron, real, 0) * rate
            terms += tl.load(weights + size + channel, is_fed, 0) * consumed
            value = (tl.sum(terms, 0) + tl.load(offsets + output)).to(rate.dtype)
            fed = tl.where(channel == output, value, fed)
            potential += tl.load(fed_weight + row * size + neuron, real, 0) * value
        tl.store(outputs + channel, fed, is_fed)
        potential += multiply(layout, member, size, links, rate, BLOCK, LEVELS)
        drive += size
        offsets += width
        outputs += width
    tl.debug_barrier()
    tl.store(state + neuron, potential, real)
    tl.store(fed_inputs + channel, fed, is_fed)


@kernel
def project_rows(
    sequences: tl.tensor,  # (M, B, T, K), with the next four strides
    member_stride: tl.tensor,
    batch_stride: tl.tensor,
    step_stride: tl.tensor,
    channel_stride: tl.tensor,
    matrix: tl.tensor,  # (M, K, J), with the next three
    matrix_stride: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    product: tl.tensor,  # (M, B, T, J)
    batch: tl.tensor,
    steps: tl.tensor,
    channels: tl.tensor,
    width: tl.tensor,
    TILE: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """A product in plain float32, whatever torch allows. One program for each square tile of it."""
    rows, program = batch.to(tl.int64) * steps, tl.program_id(0).to(tl.int64)
    across, down = (width + TILE - 1) // TILE, (rows + TILE - 1) // TILE
    member = program // (across * down)
    row = program // across % down * TILE + tl.arange(0, TILE)[:, None]
    column = program % across * TILE + tl.arange(0, TILE)[None, :]
    sequences += member * member_stride + row // steps * batch_stride + row % steps * step_stride
    matrix += member * matrix_stride + column * column_stride
    total = tl.full((TILE, TILE), 0, tl.float32)
    for first in range(0, channels, DEPTH):
        k = (first + tl.arange(0, DEPTH)).to(tl.int64)
        left = tl.load(
            sequences + k[None, :] * channel_stride, (row < rows) & (k[None, :] < channels), 0
        )
        right = tl.load(
            matrix + k[:, None] * row_stride, (column < width) & (k[:, None] < channels), 0
        )
        total = tl.dot(left, right, total, input_precision="ieee")
    tl.store(
        product + (member * rows + row) * width + column, total, (row < rows) & (column < width)
    )
