"""The time loops in torch operations, for any device. Nothing here reads a value on the host.

Both back ends offer `run`, `backward`, `adapt` and `forecast`. With M reservoirs and B sequences,
inputs are (M, B, T, F), states (M, B, N), and `lengths`, if given, (B,) on the same device.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..functional._dynamics import adapted_weight, firing_rate, next_potential, rate_slope
from ..functional._network import Network, dense_weights
from ..functional._ridge import read_out

_DENSE_ENTRIES = 2**26


def prefers_dense(members: int, size: int, links: int) -> bool:
    """Dense products win above about 2% density, as long as the matrices stay small."""
    return size * size <= 50 * links and members * size * size <= _DENSE_ENTRIES


class _Product:
    """rates -> A rates, or A^T rates, for all reservoirs at once."""

    def __init__(self, network: Network, transposed: bool = False, sparse: bool = False) -> None:
        members, size = network.leak.shape
        self.dense = not sparse and prefers_dense(members, size, network.link_weight.shape[1])
        if self.dense:
            self.weight = dense_weights(network) if transposed else dense_weights(network).mT
            return
        # The reservoirs form one block-diagonal matrix, in compressed rows.
        device = network.leak.device
        first = torch.arange(members, device=device).unsqueeze(1) * size
        rows, self.columns = (
            (index + first).flatten() for index in (network.link_target, network.link_source)
        )
        self.weight = network.link_weight.flatten()
        if transposed:
            targets = rows
            rows, order = self.columns.sort(stable=True)
            self.columns, self.weight = targets.gather(0, order), self.weight.gather(0, order)
        self.starts = torch.searchsorted(rows, torch.arange(members * size, device=device))

    def __call__(self, rates: Tensor) -> Tensor:
        if self.dense:
            return torch.bmm(rates, self.weight)
        members, batch, size = rates.shape
        # A weighted bag of embeddings is a sparse product that every device implements.
        table = rates.mT.reshape(members * size, batch)
        sums = embedding_bag(
            self.columns, table, self.starts, mode="sum", per_sample_weights=self.weight
        )
        return sums.view(members, size, batch).mT


def _live(lengths: Tensor | None, step: int) -> Tensor | None:
    return None if lengths is None else (lengths > step).view(1, -1, 1)


def _where(live: Tensor | None, value: Tensor, otherwise: Tensor | float) -> Tensor:
    return value if live is None else torch.where(live, value, otherwise)


def run(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Rates (M, B, T, N), zero past each length, and each sequence's last state."""
    product, rate = _Product(network), firing_rate(network, state)
    rates = []
    for step, now in enumerate(inputs.unbind(2)):
        live = _live(lengths, step)
        state = _where(live, next_potential(network, state, product(rate), now), state)
        rate = firing_rate(network, state)
        rates.append(_where(live, rate, 0.0))
    return torch.stack(rates, 2), state.contiguous()


def backward(
    network: Network,
    rates: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    rates_grad: Tensor,
    final_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    """Gradients of `run` to its inputs and first `state`. Differentiable in turn."""
    product, leak = _Product(network, transposed=True), network.leak.unsqueeze(1)
    # What later steps ask of this step's potential, directly and through its rate.
    direct, through_rate = final_grad, torch.zeros_like(final_grad)
    inputs_grad = []
    steps = list(enumerate(zip(rates.unbind(2), rates_grad.unbind(2), strict=True)))
    for step, (rate, rate_grad) in reversed(steps):
        live = _live(lengths, step)
        grad = _where(live, direct + rate_slope(network, rate) * (through_rate + rate_grad), 0.0)
        inputs_grad.append(torch.bmm(grad, network.input_weight))
        direct, through_rate = _where(live, leak * grad, direct), product(grad)
    state_grad = direct + rate_slope(network, firing_rate(network, state)) * through_rate
    return torch.stack(inputs_grad[::-1], 2), state_grad.contiguous()


def adapt(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Link weights (M, L) after the local rule at every step, and the last states."""
    product, rate = _Product(network, sparse=True), firing_rate(network, state)
    weight, target = network.link_weight, network.link_target.long()
    for step, now in enumerate(inputs.unbind(2)):
        live = _live(lengths, step)
        state = _where(live, next_potential(network, state, product(rate), now), state)
        rate = firing_rate(network, state)
        mean = rate.mean(1) if live is None else (rate * live).sum(1) / live.sum()
        weight = adapted_weight(network, weight, mean, target)
        product.weight = weight.flatten()
    return weight, state.contiguous()


def forecast(
    network: Network, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: Tensor
) -> Tensor:
    """Closed-loop outputs (M, B, H, O) of the readout `weight` (M, O, N + F) on [rates, input].

    Step 0 of `inputs` (M, B, H, F) is the one that `state` has just consumed. In each later step,
    the previous outputs replace the channels `feedback` (O,).
    """
    product, rate = _Product(network), firing_rate(network, state)
    outputs = state.new_empty(*inputs.shape[:3], len(feedback))
    for step, now in enumerate(inputs.unbind(2)):
        if step:
            now = now.index_copy(2, feedback, outputs.select(2, step - 1))
            state = next_potential(network, state, product(rate), now)
            rate = firing_rate(network, state)
        outputs.select(2, step).copy_(read_out(torch.cat([rate, now], 2), weight, bias))
    return outputs
