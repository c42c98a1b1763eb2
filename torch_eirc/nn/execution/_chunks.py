"""Running reservoirs a chunk at a time, so that all their rates are never held at once."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...functional._network import Network
from ...kernels import _ops as ops
from ..state._buffers import StoredReservoir, network_of

CHUNK_BYTES = 2**26


def chunk_steps(rows: int, size: int) -> int:
    """How many steps of `rows` sequences of `size` float64 rates make one chunk."""
    return max(1, CHUNK_BYTES // (8 * rows * size))


class Runner(NamedTuple):
    """Reservoirs on a back end. Inputs are (M, B, T, F), states (M, B, N)."""

    backend: str
    network: Network
    steps: int | None = None  # in a chunk; by default `chunk_steps`
    differentiable: bool = False

    def tracking(self, *tensors: Tensor) -> "Runner":
        """One that passes gradients, if any of `tensors` wants them."""
        wanted = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        return self._replace(differentiable=True) if wanted else self

    def chunks(
        self, inputs: Tensor, state: Tensor, lengths: Tensor | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield each chunk's steps, its rates (M, B, steps, N) and the state after it."""
        steps, start = self.steps or chunk_steps(*state.shape[1:]), 0
        for part in (inputs if self.differentiable else inputs.detach()).split(steps, 2):
            left = None if lengths is None else (lengths - start).clamp(min=0)
            part = part.to(state.dtype)
            if self.differentiable:
                rates, state = ops.differentiable_run(self.backend, self.network, part, state, left)
            else:
                rates, state = ops.run(self.backend, list(self.network), part, state.detach(), left)
            yield slice(start, start + steps), rates, state
            start += steps
            del rates  # before the next chunk is allocated

    def last_state(self, inputs: Tensor, state: Tensor, lengths: Tensor | None = None) -> Tensor:
        for chunk in self.chunks(inputs, state, lengths):
            state = chunk[2]
        return state

    def closed_loop(
        self, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: list[int]
    ) -> Tensor:
        """Forecast (M, B, H, O) from `state`, which has just consumed step 0 of `inputs`.

        In the later steps, outputs replace the channels that `feedback` lists. `weight` (M, O, N)
        or (M, O, N + F) reads the rates and perhaps the input.
        """
        features = state.shape[2] + inputs.shape[3]
        weight = torch.nn.functional.pad(weight, (0, features - weight.shape[2]))
        weight, bias = (part.detach().to(state.dtype) for part in (weight, bias))
        inputs, fed = inputs.to(state.dtype), torch.tensor(feedback, device=state.device)
        if self.differentiable:
            return ops.differentiable_forecast(self.network, inputs, state, weight, bias, fed)
        arguments = inputs.detach(), state, weight, bias, fed
        return ops.forecast(self.backend, list(self.network), *arguments)


def runner_of(layer: StoredReservoir) -> Runner:
    return Runner(layer.backend, network_of(layer))
