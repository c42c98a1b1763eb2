"""Running reservoirs a stretch at a time, so that all their rates are never held at once."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..functional._network import Network
from ..kernels import _ops as ops

STRETCH_BYTES = 2**26


def stretch_steps(rows: int, size: int) -> int:
    """How many steps of `rows` sequences of `size` float64 rates make one stretch."""
    return max(1, STRETCH_BYTES // (8 * rows * size))


def stretches(
    backend: str,
    network: Network,
    inputs: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    steps: int,
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Yield each stretch's steps, its rates (M, B, steps, N) and the state after it."""
    for start in range(0, inputs.shape[2], steps):
        span = slice(start, start + steps)
        left = None if lengths is None else (lengths - start).clamp(min=0)
        part = inputs.narrow(2, start, min(steps, inputs.shape[2] - start)).detach().to(state.dtype)
        rates, state = ops.run(backend, list(network), part, state.detach(), left)
        yield span, rates, state
        del rates  # before the next stretch is allocated


def last_state(
    backend: str,
    network: Network,
    inputs: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    steps: int,
) -> Tensor:
    for stretch in stretches(backend, network, inputs, state, lengths, steps):
        state = stretch[2]
    return state


def closed_loop(
    backend: str,
    network: Network,
    state: Tensor,
    last_input: Tensor,
    weight: Tensor,
    bias: Tensor,
    horizon: int,
    feedback: list[int],
    future: Tensor | None = None,
) -> Tensor:
    """Forecast (M, B, horizon, O) from `state`, which has just consumed `last_input` (M, B, F).

    `weight` (M, O, N) or (M, O, N + F) reads the rates and perhaps the input. `future`
    (M, B, horizon - 1, F - O) holds the channels that `feedback` does not list.
    """
    channels = last_input.shape[2]
    inputs = last_input.to(state.dtype).unsqueeze(2).repeat(1, 1, horizon, 1)
    if future is not None:
        known = [channel for channel in range(channels) if channel not in feedback]
        inputs[:, :, 1:, known] = future.to(state.dtype)
    weight = torch.nn.functional.pad(weight, (0, state.shape[2] + channels - weight.shape[2]))
    fed = torch.tensor(feedback, device=state.device)
    readout = weight.to(state.dtype), bias.to(state.dtype)
    return ops.forecast(backend, list(network), inputs.detach(), state, *readout, fed)
