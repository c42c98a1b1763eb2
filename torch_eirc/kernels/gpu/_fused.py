"""The GPU back end: the interface of `_portable`, on the Triton kernels.

The product with the input weights does not depend on the state, so it is one matrix product ahead
of each launch, and the kernels cost the same for any number of channels.
"""

import torch
from torch import Tensor

from ...functional._dynamics import firing_rate, rate_slope
from ...functional._network import Network
from .._portable import state_copy
from . import _kernels, _launch
from ._launch import Launcher

# Taking more sequences in turn should cost more than two launches for each step.
MOST_IN_TURN = 8
_TILE = 64


def run(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    members, batch, total, _ = inputs.shape
    launch, state = Launcher(network), state_copy(state)
    rates = _per_step(state, total, zeroed=lengths is not None)
    ends = _lengths(launch, lengths)
    for first, steps in launch.chunks(total, members * batch):
        drive = _project(inputs.narrow(2, first, steps), network.input_weight.mT)
        views = drive, steps, rates.narrow(2, first, steps), total
        launch(_kernels.run_steps, members * batch, state, *views, *ends, batch, first, steps)
    return rates, state


def backward(
    network: Network,
    rates: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    rates_grad: Tensor,
    final_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    members, batch, total, _ = rates.shape
    launch, ragged = Launcher(network.transposed()), lengths is not None
    direct, through_rate = state_copy(final_grad), final_grad.new_zeros(final_grad.shape)
    inputs_grad = rates.new_empty(members, batch, total, network.input_weight.shape[2])
    ends = _lengths(launch, lengths)
    for first, steps in launch.chunks(total, members * batch, backward=True):
        given = [whole.narrow(2, first, steps).contiguous() for whole in (rates, rates_grad)]
        drive_grad = _per_step(state, steps, zeroed=ragged)
        tensors = direct, through_rate, *given, drive_grad, *ends
        launch(_kernels.backward_steps, members * batch, *tensors, batch, first, steps)
        inputs_grad.narrow(2, first, steps).copy_(_project(drive_grad, network.input_weight))
    slope = rate_slope(network, firing_rate(network, state))
    return inputs_grad, direct.addcmul_(slope, through_rate)


def adapt(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The rule joins a batch at every step, and programs cannot wait for each other.

    So one program takes a few sequences in turn, and a larger batch is joined between launches.
    """
    members, batch, total, _ = inputs.shape
    launch, state = Launcher(network), state_copy(state)
    ends = _lengths(launch, lengths)
    for first, steps in launch.chunks(total, members, turns=batch):
        drive = _project(inputs.narrow(2, first, steps), network.input_weight.mT)
        if batch <= MOST_IN_TURN:
            launch(_kernels.adapt_steps, members, state, drive, *ends, batch, first, steps)
        else:
            _adapt_side_by_side(launch, state, drive, ends, first)
    weights = launch.layout.weights
    return torch.empty_like(weights).scatter_(1, launch.origin, weights), state


def _adapt_side_by_side(
    launch: Launcher, state: Tensor, drive: Tensor, ends: tuple[Tensor, int], first: int
) -> None:
    members, batch, steps, _ = drive.shape
    rates = torch.empty_like(state)
    for step, now in enumerate(drive.unbind(2), first):
        views = now, steps, rates, 1
        launch(_kernels.run_steps, members * batch, state, *views, *ends, batch, step, 1)
        launch(_kernels.adapt_to_rates, members, rates, *ends, batch, step)


def forecast(
    network: Network, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: Tensor
) -> Tensor:
    members, batch, total, channels = inputs.shape
    size, width = state.shape[2], len(feedback)
    launch, state = Launcher(network, width), state_copy(state)
    outputs = state.new_empty(members, batch, total, width)

    # The kernel handles the fed channels; the share of the supplied ones is known in advance.
    fed_inputs = inputs.select(2, 0).index_select(2, feedback).contiguous()
    fed_weight = network.input_weight.mT.index_select(1, feedback).contiguous()
    on_rates, on_inputs = weight.double().split([size, channels], 2)
    readout = torch.cat([on_rates, on_inputs.index_select(2, feedback)], 2).contiguous()
    supplied = inputs.index_fill(3, feedback, 0)
    following = supplied.roll(-1, 2)  # the last wraps around, and reaches no output
    for first, steps in launch.chunks(total, members * batch):
        drive = _project(following.narrow(2, first, steps), network.input_weight.mT)
        offsets = _project(supplied.narrow(2, first, steps).double(), on_inputs.mT)
        offsets += bias.reshape(members, 1, 1, width)
        tensors = state, fed_inputs, drive, fed_weight, readout, offsets
        view = outputs.narrow(2, first, steps), total
        launch(_kernels.forecast_steps, members * batch, *tensors, *view, width, batch, steps)
    return outputs


def _project(sequences: Tensor, matrix: Tensor) -> Tensor:
    """(M, B, T, K) times (M, K, J), giving a contiguous (M, B, T, J)."""
    (members, batch, steps, channels), width = sequences.shape, matrix.shape[2]
    if sequences.dtype == torch.float64:
        return torch.bmm(sequences.flatten(1, 2), matrix).view(members, batch, steps, width)
    # Torch's product may be allowed TF32, whose 10 bits would bury the faint traces of past inputs
    # that a reservoir's memory is.
    product = sequences.new_empty(members, batch, steps, width)
    programs = members * -(-batch * steps // _TILE) * -(-width // _TILE)
    given = sequences, *sequences.stride(), matrix, *matrix.stride()
    arguments = *given, product, batch, steps, channels, width
    _launch.launch(
        _kernels.project_rows, product.device, programs, 8, *arguments, TILE=_TILE, DEPTH=16
    )
    return product


def _per_step(state: Tensor, steps: int, zeroed: bool) -> Tensor:
    members, batch, size = state.shape
    return (state.new_zeros if zeroed else state.new_empty)(members, batch, steps, size)


def _lengths(launch: Launcher, lengths: Tensor | None) -> tuple[Tensor, int]:
    """The kernels' `lengths` and `ragged`. Without lengths any int64 tensor will do."""
    return (launch.origin, 0) if lengths is None else (lengths.contiguous(), 1)
