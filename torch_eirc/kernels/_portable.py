"""The time loops in torch operations, for any device. Nothing here reads a value on the host.

Each back end offers `run`, `backward`, `adapt` and `forecast`. With M reservoirs and B sequences,
inputs are (M, B, T, F), states (M, B, N), and `lengths`, if given, (B,) on the same device.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime._torch import in_onnx_export, under_transform
from ..functional._dynamics import adapted_weight, firing_rate, next_potential, rate_slope
from ..functional._network import Network, precise_device
from ..functional.ridge._normal_equations import read_out
from ._product import BagProduct, Product, dense_product, differentiable_product

_DENSE_ENTRIES = 2**26


def prefers_dense(members: int, size: int, links: int) -> bool:
    """Dense products win above about 2% density, as long as the matrices stay small."""
    return size * size <= 50 * links and members * size * size <= _DENSE_ENTRIES


def _product(network: Network, tracked: bool = False) -> Product:
    members, size = network.leak.shape
    if prefers_dense(members, size, network.link_weight.shape[1]):
        return dense_product(network)
    return differentiable_product(network) if tracked else BagProduct(network)


def _is_tracked(*tensors: Tensor) -> bool:
    """Whether autograd, `torch.func` or ONNX follows the steps, as outside the operators."""
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return recorded or under_transform() or in_onnx_export()


class _Steps:
    """Collects a result (M, B, T, width) step by step.

    Stacking holds it twice, so it is written in place unless derivatives are `tracked`.
    """

    def __init__(self, sequences: Tensor, width: int, tracked: bool) -> None:
        self._parts: dict[int, Tensor] = {}
        stacked = tracked and sequences.shape[2] > 0
        self._whole = None if stacked else sequences.new_empty(*sequences.shape[:3], width)

    def put(self, step: int, value: Tensor) -> None:
        if self._whole is None:
            self._parts[step] = value
        else:
            self._whole.select(2, step).copy_(value)

    def result(self) -> Tensor:
        if self._whole is None:
            return torch.stack([self._parts[step] for step in range(len(self._parts))], 2)
        return self._whole


def _live(lengths: Tensor | None, step: int) -> Tensor | None:
    return None if lengths is None else (lengths > step).view(1, -1, 1)


def _where(live: Tensor | None, value: Tensor, otherwise: Tensor | float) -> Tensor:
    return value if live is None else torch.where(live, value, otherwise)


def state_copy(state: Tensor) -> Tensor:
    """A result must not be the caller's tensor, not even after no steps."""
    return state.clone(memory_format=torch.contiguous_format)


def run(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Rates (M, B, T, N), zero past each length, and each sequence's last state."""
    tracked = _is_tracked(inputs, state)
    product, rate = _product(network, tracked), firing_rate(network, state)
    rates = _Steps(inputs, state.shape[2], tracked)
    for step, now in enumerate(inputs.unbind(2)):
        live = _live(lengths, step)
        state = _where(live, next_potential(network, state, product(rate), now), state)
        rate = firing_rate(network, state)
        rates.put(step, _where(live, rate, 0.0))
    return rates.result(), state_copy(state)


def backward(
    network: Network,
    rates: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    rates_grad: Tensor,
    final_grad: Tensor,
) -> tuple[Tensor, Tensor]:
    """Gradients of `run` to its inputs and first `state`. Differentiable in turn."""
    tracked = _is_tracked(rates, state, rates_grad, final_grad)
    product, leak = _product(network.transposed(), tracked), network.leak.unsqueeze(1)
    # What later steps ask of this step's potential, directly and through its rate.
    direct, through_rate = final_grad, torch.zeros_like(final_grad)
    inputs_grad = _Steps(rates, network.input_weight.shape[2], tracked)
    steps = list(enumerate(zip(rates.unbind(2), rates_grad.unbind(2), strict=True)))
    for step, (rate, rate_grad) in reversed(steps):
        live = _live(lengths, step)
        grad = _where(live, direct + rate_slope(network, rate) * (through_rate + rate_grad), 0.0)
        inputs_grad.put(step, torch.bmm(grad, network.input_weight))
        direct, through_rate = _where(live, leak * grad, direct), product(grad)
    state_grad = direct + rate_slope(network, firing_rate(network, state)) * through_rate
    return inputs_grad.result(), state_grad.contiguous()


def adapt(
    network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Link weights (M, L) after the local rule at every step, and the last states."""
    product, rate = BagProduct(network), firing_rate(network, state)
    network = product.network
    for step, now in enumerate(inputs.unbind(2)):
        live = _live(lengths, step)
        state = _where(live, next_potential(network, state, product(rate), now), state)
        rate = firing_rate(network, state)
        mean = rate.mean(1) if live is None else _live_mean(rate, live, network.target_rate)
        product.weight = adapted_weight(network, product.weight, mean, network.link_target)
    return torch.empty_like(product.weight).scatter_(1, product.order, product.weight), state_copy(
        state
    )


def _live_mean(rate: Tensor, live: Tensor, otherwise: Tensor) -> Tensor:
    count = live.sum()
    return torch.where(count > 0, (rate * live).sum(1) / count, otherwise)


def forecast(
    network: Network, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: Tensor
) -> Tensor:
    """Closed-loop outputs (M, B, H, O) of the readout `weight` (M, O, N + F) on [rates, input].

    Step 0 of `inputs` (M, B, H, F) is the one that `state` has just consumed. In each later step,
    the previous outputs replace the channels `feedback` (O,).
    """
    tracked = _is_tracked(inputs, state)
    product, rate = _product(network, tracked), firing_rate(network, state)
    outputs, output = _Steps(inputs, len(feedback), tracked), None
    for step, now in enumerate(inputs.unbind(2)):
        if output is not None:
            now = now.index_copy(2, feedback, output)
            state = next_potential(network, state, product(rate), now)
            rate = firing_rate(network, state)
        features = torch.cat([rate, now], 2)
        if not step:
            read = _reader(features, weight, bias)
        output = read(features).to(state.dtype)
        outputs.put(step, output)
    return outputs.result()


def _reader(first: Tensor, weight: Tensor, bias: Tensor) -> Callable[[Tensor], Tensor]:
    """features -> outputs without leaving the device, given the `first` step's features."""
    if precise_device(first.device) == first.device:
        precise = weight.double(), bias.double()
        return lambda features: read_out(features, *precise)
    # With no float64 here, the host sums the first step, where large terms cancel. What changes
    # after it is small enough to sum in float32.
    base = read_out(first, weight, bias)
    return lambda features: torch.baddbmm(base, features - first, weight.mT)
