"""Each time loop as one PyTorch operator, so that tracing never unrolls it.

`torch.library.custom_op` would import the compiler on the first call, which takes seconds; the
separate registrations below do not.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite, holds
from .._runtime._autocast import full_precision
from .._runtime._torch import in_onnx_export, under_transform
from ..functional._network import Network
from . import _arguments, _portable
from ._backends import is_fused as is_fused
from ._backends import loops_for
from ._frozen import derived, is_frozen

# A CUDA graph cannot hold an operator that reads values on the host. Older torch has no such tag.
_READS_ON_HOST = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()


def _operator(
    name: str,
    arguments: str,
    results: str,
    checked: Callable[..., _arguments.Arguments],
    fake: Callable[..., Any],
    check_results: Callable[..., None] | None = None,
    tags: tuple[torch.Tag, ...] = (),
) -> Any:
    """Register a loop. `checked` vets its arguments, and `fake` gives results without values."""

    def implementation(backend: str, buffers: list[Tensor], *tensors: Tensor | None) -> Any:
        if under_transform():
            _arguments.check_no_tangent(name, tensors)
        network = _arguments.checked_network(buffers)
        tensors = checked(network, *tensors)
        derived(network, "ends", lambda: _arguments.check_link_ends(network, network.leak.is_cpu))
        with full_precision(network.leak.device):
            outputs = getattr(loops_for(backend, name, network, tensors), name)(network, *tensors)
        if check_results is not None:
            check_results(*tensors, outputs)
        return outputs

    def without_values(backend: str, buffers: list[Tensor], *tensors: Tensor | None) -> Any:
        _arguments.check_one_device(buffers, tensors)
        return fake(Network(*buffers), *tensors)

    qualified = f"torch_eirc::{name}"
    schema = f"(str backend, Tensor[] network, {arguments}) -> {results}"
    torch.library.define(qualified, schema, tags=tags)
    torch.library.impl(qualified, "default", implementation)
    torch.library.register_fake(qualified, without_values)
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
    _arguments.for_run,
    lambda network, inputs, state, _: (_per_step(inputs, state.shape[2]), _empty(state)),
)
backward = _operator(
    "backward",
    "Tensor rates, Tensor state, Tensor? lengths, Tensor rates_grad, Tensor final_grad",
    "(Tensor, Tensor)",
    _arguments.for_backward,
    lambda network, rates, state, *_: (
        _per_step(rates, network.input_weight.shape[2]),
        _empty(state),
    ),
)
adapt = _operator(
    "adapt",
    _SEQUENCES,
    "(Tensor, Tensor)",
    _arguments.for_run,
    lambda network, inputs, state, _: (_empty(network.link_weight), _empty(state)),
    _check_adaptation,
    tags=_READS_ON_HOST,
)
forecast = _operator(
    "forecast",
    "Tensor inputs, Tensor state, Tensor weight, Tensor bias, Tensor feedback",
    "Tensor",
    _arguments.for_forecast,
    lambda network, inputs, state, weight, *_: _per_step(inputs, weight.shape[1]),
    tags=_READS_ON_HOST,
)


def differentiable_run(
    backend: str, network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`run`, except where `torch.func`, forward mode or ONNX would not see through an operator."""
    if under_transform() or in_onnx_export():
        return _transparent_run(backend, list(network), inputs, state, lengths)
    return run(backend, list(network), inputs, state, lengths)


def _transparent_run(
    backend: str, buffers: list[Tensor], inputs: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    network = _arguments.checked_network(buffers)
    tensors = _arguments.for_run(network, inputs, state, lengths)
    _arguments.check_link_ends(network, readable=False)
    with full_precision(inputs.device):
        return _portable.run(network, *tensors)


def differentiable_forecast(network: Network, *tensors: Tensor) -> Tensor:
    """`forecast` in torch operations, which autograd follows step by step."""
    network = _arguments.checked_network(list(network))
    _arguments.check_link_ends(network, readable=False)
    with full_precision(network.leak.device):
        return _portable.forecast(network, *_arguments.for_forecast(network, *tensors))


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend, network, _, state, lengths = inputs
    if any(tensor.requires_grad for tensor in network):
        raise ValueError("a reservoir's own weights get no gradient; keep them as buffers")
    ctx.save_for_backward(output[0], state, lengths, *_copies(Network(*network)))


def _copies(network: Network) -> list[Tensor]:
    """DDP and load_state_dict overwrite buffers in place before backward may run."""
    if not is_frozen(network):
        return [tensor.clone() for tensor in network]
    values = network.link_weight, *network[4:]  # in one launch, and the wiring needs none
    joined = torch.cat([tensor.flatten() for tensor in values])
    parts = joined.split([tensor.numel() for tensor in values])
    weight, *rest = (part.view(tensor.shape) for part, tensor in zip(parts, values, strict=True))
    return [*network[:2], weight, network.link_inhibitory, *rest]


def _gradients(ctx: Any, rates_grad: Tensor, final_grad: Tensor) -> tuple[Any, ...]:
    rates, state, lengths, *network = ctx.saved_tensors
    tensors = rates, state, lengths, rates_grad, final_grad
    # With create_graph=True, or a transform of the backward pass, every step must be seen.
    if torch.is_grad_enabled() or under_transform():
        with full_precision(rates.device):
            grads = _portable.backward(_arguments.checked_network(network), *tensors)
    else:
        grads = backward(ctx.backend, network, *tensors)
    return None, [None] * len(network), *grads, None


torch.library.register_autograd("torch_eirc::run", _gradients, setup_context=_save)
# An exported program calls the operator itself, and `torch.func.jvp` would take it for a constant.
torch.library.impl("torch_eirc::run", "FuncTorchDynamicLayerFrontMode", _transparent_run)
