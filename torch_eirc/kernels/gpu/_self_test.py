"""A small made-up problem on which a kernel must match the torch back end before it is trusted."""

from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ...functional._network import Network
from .. import _portable
from ._launch import Variant

_MEMBERS, _CHANNELS, _STEPS, _DEGREE = 2, 3, 3, 6
_LONG_ROW = 60  # links into one neuron, and out of another: enough for a tail either way
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}


def self_test_error(loops: ModuleType, loop: str, variant: Variant, device: torch.device) -> float:
    """The greatest difference between the two back ends, which is NaN if any is."""
    errors = []
    for network, arguments in self_test_calls(loops, loop, variant, device):
        actual = getattr(loops, loop)(network, *arguments)
        # In float64, which no setting for faster matrix products lowers.
        precise = [_cast(tensor, torch.float64) for tensor in arguments]
        expected = getattr(_portable, loop)(network.cast(torch.float64), *precise)
        errors.append((_joined(actual) - _joined(expected)).abs().max())
    return float(torch.stack(errors).max())


def self_test_calls(
    loops: ModuleType, loop: str, variant: Variant, device: torch.device
) -> list[tuple[Network, list[Tensor]]]:
    """Calls of `loop` that between them launch every kernel that it has for this variant."""
    draw = _Draw()
    network = _network(draw, variant.block - 3)
    batches = [2, loops.MOST_IN_TURN + 1] if loop == "adapt" else [2]
    calls = []
    for batch in batches:
        arguments = _arguments(draw, loop, network.leak.shape[1], batch)
        moved = [_cast(tensor, variant.dtype).to(device) for tensor in arguments]
        calls.append((network.cast(variant.dtype).moved(device), moved))
    return calls


class _Draw:
    """Random numbers that leave the user's generator, default dtype and default device alone."""

    def __init__(self) -> None:
        self._options: dict[str, Any] = {
            "generator": torch.Generator("cpu").manual_seed(0),
            "device": "cpu",
        }

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(shape, dtype=torch.float64, **self._options)

    def neurons(self, size: int, count: int) -> Tensor:
        return torch.randint(size, (_MEMBERS, count), dtype=torch.int32, **self._options)


def _network(draw: _Draw, size: int) -> Network:
    links = _DEGREE * size
    weight = draw.between(-0.2, 0.2, _MEMBERS, links)
    target, source = draw.neurons(size, links), draw.neurons(size, links)
    target[:, :_LONG_ROW], source[:, -_LONG_ROW:] = 1, 2
    return Network(
        link_target=target.sort().values,
        link_source=source,
        link_weight=weight,
        link_inhibitory=weight < 0,
        input_weight=draw.between(-0.2, 0.2, _MEMBERS, size, _CHANNELS),
        leak=draw.between(0, 0.5, _MEMBERS, size),
        threshold=draw.between(-0.1, 0.1, _MEMBERS, size),
        target_rate=draw.between(0.3, 0.7, _MEMBERS, size),
        steepness=draw.between(2, 4, _MEMBERS),
        adaptation_rate=draw.between(0.05, 0.1, _MEMBERS),
    )


def _arguments(draw: _Draw, loop: str, size: int, batch: int) -> list[Tensor]:
    inputs = draw.between(-1, 1, _MEMBERS, batch, _STEPS, _CHANNELS)
    state = draw.between(-0.5, 0.5, _MEMBERS, batch, size)
    lengths = torch.tensor([_STEPS] + [1] * (batch - 1), device="cpu")
    if loop == "backward":
        rates, rates_grad = draw.between(0, 1, 2, _MEMBERS, batch, _STEPS, size)
        return [rates, state, lengths, rates_grad, draw.between(-1, 1, *state.shape)]
    if loop == "forecast":
        weight = draw.between(-1, 1, _MEMBERS, 2, size + _CHANNELS) / size**0.5
        bias = draw.between(-1, 1, _MEMBERS, 2)
        return [inputs, state, weight, bias, torch.tensor([2, 0], device="cpu")]
    return [inputs, state, lengths]


def _cast(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


def _joined(results: Tensor | tuple[Tensor, ...]) -> Tensor:
    parts = results if isinstance(results, tuple) else (results,)
    return torch.cat([part.flatten() for part in parts])
