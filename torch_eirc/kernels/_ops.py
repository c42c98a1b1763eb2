"""Each time loop as one PyTorch operator, so that tracing never unrolls it.

`torch.library.custom_op` would import the compiler on the first call, which takes seconds; the
separate registrations below do not.
"""

from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite, holds
from .._torch import under_transform
from ..functional._network import Network
from . import _portable

BACKENDS = ("auto", "torch", "numba")


def is_fused(backend: str, device: torch.device) -> bool:
    """Whether `backend` means the Numba kernels on `device`."""
    if backend not in BACKENDS:
        raise ValueError(f"backend: expected one of {BACKENDS}, got {backend!r}")
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU, not on {device}; use backend='auto'")
    return backend != "torch" and device.type == "cpu"


def _loops(backend: str, device: torch.device) -> ModuleType:
    if is_fused(backend, device):
        from .cpu import _fused

        return _fused
    return _portable


def under_autocast(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> Any:
    """A context in which autocast is off."""
    return torch.autocast(device.type, enabled=False) if under_autocast(device) else nullcontext()


def _check_network(network: Network) -> None:
    """Users may assign to a layer's buffers, and the fused loops do not check bounds."""
    shape = network.input_weight.shape[:2]
    for name in ("leak", "threshold", "target_rate"):
        tensor = getattr(network, name)
        if tensor.shape != shape:
            raise ValueError(
                f"{name}: expected shape ({shape[1]},), got {tuple(tensor.shape[1:])}; "
                "to set one value for all neurons, use fill_"
            )
    if len({tensor.shape for tensor in network[:4]}) > 1:
        raise ValueError("the link buffers differ in length; use from_weights for other wiring")


def _operator(
    name: str, arguments: str, results: str, fake: Callable[..., Any], check: Any = None
) -> Any:
    def implementation(backend: str, network: list[Tensor], *tensors: Tensor | None) -> Any:
        device, named = network[0].device, Network(*network)
        _check_network(named)
        with full_precision(device):
            outputs = getattr(_loops(backend, device), name)(named, *tensors)
        if check is not None:
            check(*tensors, outputs)
        return outputs

    qualified = f"torch_eirc::{name}"
    torch.library.define(qualified, f"(str backend, Tensor[] network, {arguments}) -> {results}")
    torch.library.impl(qualified, "default", implementation)
    torch.library.register_fake(qualified, lambda _, net, *rest: fake(Network(*net), *rest))
    return getattr(torch.ops.torch_eirc, name).default


def _empty(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _per_step(sequences: Tensor, width: int) -> Tensor:
    return sequences.new_empty(*sequences.shape[:3], width)


def _check_adaptation(
    inputs: Tensor, state: Tensor, lengths: Tensor | None, results: tuple[Tensor, Tensor]
) -> None:
    # Inside the operator, so that a compiled model refuses bad data too.
    check_finite("inputs", inputs.squeeze(0))
    check_finite("state", state.squeeze(0))
    if not holds(results[0].isfinite()):
        raise ValueError(f"inputs: the potentials overflow {inputs.dtype}; scale the inputs down")


_SEQUENCES = "Tensor inputs, Tensor state, Tensor? lengths"

run = _operator(
    "run",
    _SEQUENCES,
    "(Tensor, Tensor)",
    lambda network, inputs, state, _: (_per_step(inputs, state.shape[2]), _empty(state)),
)
backward = _operator(
    "backward",
    "Tensor rates, Tensor state, Tensor? lengths, Tensor rates_grad, Tensor final_grad",
    "(Tensor, Tensor)",
    lambda network, rates, state, *_: (
        _per_step(rates, network.input_weight.shape[2]),
        _empty(state),
    ),
)
adapt = _operator(
    "adapt",
    _SEQUENCES,
    "(Tensor, Tensor)",
    lambda network, inputs, state, _: (_empty(network.link_weight), _empty(state)),
    _check_adaptation,
)
forecast = _operator(
    "forecast",
    "Tensor inputs, Tensor state, Tensor weight, Tensor bias, Tensor feedback",
    "Tensor",
    lambda network, inputs, state, weight, *_: _per_step(inputs, weight.shape[1]),
)


def differentiable_run(
    backend: str, network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`run`, except where `torch.func` or forward mode would not see through an operator."""
    if not torch.compiler.is_compiling() and under_transform():
        with full_precision(inputs.device):
            return _portable.run(network, inputs, state, lengths)
    return run(backend, list(network), inputs, state, lengths)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend, network, _, state, lengths = inputs
    if any(tensor.requires_grad for tensor in network):
        raise ValueError("a reservoir's own weights get no gradient; keep them as buffers")
    # Copies, since DDP and load_state_dict overwrite buffers in place before backward may run.
    ctx.save_for_backward(output[0], state, lengths, *(tensor.clone() for tensor in network))


def _gradients(ctx: Any, rates_grad: Tensor, final_grad: Tensor) -> tuple[Any, ...]:
    rates, state, lengths, *network = ctx.saved_tensors
    tensors = rates, state, lengths, rates_grad, final_grad
    if torch.is_grad_enabled():  # create_graph=True: autograd must see every step
        with full_precision(rates.device):
            grads = _portable.backward(Network(*network), *tensors)
    else:
        grads = backward(ctx.backend, network, *tensors)
    return None, [None] * len(network), *grads, None


torch.library.register_autograd("torch_eirc::run", _gradients, setup_context=_save)
