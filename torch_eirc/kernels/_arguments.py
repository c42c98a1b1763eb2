"""What the operators check before a kernel, which trusts every dtype, shape and index, may run.

Users can assign to a layer's buffers, load any state with `assign=True`, and call the operators
themselves. Whole numbers of another width are converted; everything else that differs is refused.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..functional._network import Network

Arguments = tuple[Any, ...]  # tensors, and perhaps None for the lengths

_REAL = (torch.float32, torch.float64)
_WHOLE = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def checked_network(tensors: Sequence[Tensor]) -> Network:
    """The tensors as a `Network` with the dtypes and shapes that its fields promise."""
    if len(tensors) != len(Network._fields):
        raise ValueError(f"network: expected the tensors {Network._fields}, got {len(tensors)}")
    network = Network(*tensors)
    members, size, channels = _sizes("input_weight", network.input_weight, "M, N, F")
    links = members, _sizes("link_weight", network.link_weight, "M, L")[1]
    dtype, device = network.link_weight.dtype, network.link_weight.device
    if dtype not in _REAL:
        raise ValueError(f"link_weight: expected dtype float32 or float64, got {dtype}")

    kinds = network.link_target.dtype, network.link_source.dtype, network.link_inhibitory.dtype
    if kinds != (torch.int32, torch.int32, torch.bool):
        network = _with_standard_links(network, size)
    neurons = members, size
    shapes: list[tuple[int, ...]]
    shapes = [links] * 4 + [(members, size, channels)] + [neurons] * 3 + [(members,)] * 2
    dtypes = (torch.int32, torch.int32, dtype, torch.bool) + (dtype,) * 6
    for name, tensor, shape, kind in zip(Network._fields, network, shapes, dtypes, strict=True):
        if tensor.shape != shape:
            raise _wrong_buffer_shape(name, tensor, shape)
        if tensor.dtype != kind or tensor.device != device:
            _expect(name, tensor, shape, kind, device)
    return network


def check_link_ends(network: Network, readable: bool) -> None:
    """Refuse links to missing neurons.

    On a GPU a look at them would stall, and inside `torch.func` it may be impossible. Where they
    are not `readable`, the bounds check of `gather` stands in.
    """
    size = network.leak.shape[1]
    for ends in (network.link_target, network.link_source):
        if not readable:
            network.leak.gather(1, ends.long())
        elif ends.numel() and ends.numpy().view(np.uint32).max() >= size:  # negative ones wrap
            raise ValueError(
                "a link names a neuron that the layer does not have; reload its weights"
            )


def check_one_device(network: Sequence[Tensor], tensors: Arguments) -> None:
    """For tensors without values: one meta tensor would otherwise give uninitialised results."""
    devices = {str(tensor.device) for tensor in (*network, *tensors) if tensor is not None}
    if len(devices) > 1:
        raise ValueError(f"expected all tensors on one device, got {' and '.join(sorted(devices))}")


def check_no_tangent(operator: str, tensors: Arguments) -> None:
    """An operator would drop the tangent of a dual tensor without a word."""
    if any(tensor is not None and unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError(
            f"dual tensors cannot pass through the operator torch_eirc::{operator}; call the layer "
            "itself, or use torch.func.jvp"
        )


def for_run(network: Network, inputs: Tensor, state: Tensor, lengths: Tensor | None) -> Arguments:
    """The checked arguments of `run` and `adapt`."""
    members, size, channels = network.input_weight.shape
    _, batch, steps, _ = _sizes("inputs", inputs, "M, B, T, F")
    dtype, device = network.leak.dtype, network.leak.device
    _expect("inputs", inputs, (members, batch, steps, channels), dtype, device)
    _expect("state", state, (members, batch, size), dtype, device)
    return inputs, state, None if lengths is None else _indices("lengths", lengths, batch, device)


def for_backward(
    network: Network,
    rates: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    rates_grad: Tensor,
    final_grad: Tensor,
) -> Arguments:
    members, size = network.leak.shape
    _, batch, steps, _ = _sizes("rates", rates, "M, B, T, N")
    dtype, device = network.leak.dtype, network.leak.device
    _expect("rates", rates, (members, batch, steps, size), dtype, device)
    _expect("rates_grad", rates_grad, (members, batch, steps, size), dtype, device)
    _expect("state", state, (members, batch, size), dtype, device)
    _expect("final_grad", final_grad, (members, batch, size), dtype, device)
    lengths = None if lengths is None else _indices("lengths", lengths, batch, device)
    return rates, state, lengths, rates_grad, final_grad


def for_forecast(
    network: Network, inputs: Tensor, state: Tensor, weight: Tensor, bias: Tensor, feedback: Tensor
) -> Arguments:
    for_run(network, inputs, state, None)
    members, size, channels = network.input_weight.shape
    (outputs,), device = _sizes("feedback", feedback, "O"), network.leak.device
    feedback = _indices("feedback", feedback, outputs, device)
    fed = feedback.tolist()
    if not fed or len(set(fed)) < outputs or min(fed) < 0 or max(fed) >= channels:
        raise ValueError(f"feedback: expected different input channels below {channels}, got {fed}")
    # The readout's sum runs in float64, so its dtype need not be the reservoir's.
    dtype = weight.dtype if weight.dtype in _REAL else network.leak.dtype
    _expect("weight", weight, (members, outputs, size + channels), dtype, device)
    _expect("bias", bias, (members, outputs), dtype, device)
    return inputs, state, weight, bias, feedback


def _sizes(name: str, tensor: Tensor, axes: str) -> torch.Size:
    shape = tensor.shape
    if len(shape) != axes.count(",") + 1:
        raise ValueError(f"{name}: expected shape ({axes}), got {tuple(shape)}")
    return shape


def _expect(
    name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> None:
    if tensor.shape != shape:
        raise ValueError(f"{name}: expected shape {shape}, got {tuple(tensor.shape)}")
    if tensor.dtype != dtype:
        raise ValueError(f"{name}: expected dtype {dtype}, got {tensor.dtype}; convert it with .to")
    if tensor.device != device:
        raise ValueError(f"{name}: expected device {device}, got {tensor.device}; move it with .to")


def _whole(name: str, tensor: Tensor) -> Tensor:
    if tensor.dtype not in _WHOLE:
        raise ValueError(f"{name}: expected an integer dtype, got {tensor.dtype}")
    return tensor.long()


def _indices(name: str, tensor: Tensor, count: int, device: torch.device) -> Tensor:
    tensor = _whole(name, tensor)
    _expect(name, tensor, (count,), torch.int64, device)
    return tensor


def _with_standard_links(network: Network, size: int) -> Network:
    # Clamped first, so that narrowing cannot wrap a bad index onto a neuron.
    target = _whole("link_target", network.link_target).clamp(-1, size).int()
    source = _whole("link_source", network.link_source).clamp(-1, size).int()
    inhibitory = network.link_inhibitory
    if inhibitory.dtype in _WHOLE:
        inhibitory = inhibitory != 0
    return network._replace(link_target=target, link_source=source, link_inhibitory=inhibitory)


def _wrong_buffer_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> ValueError:
    """Where the count of reservoirs is right, the shapes are given as a layer's user sees them."""
    found = tuple(tensor.shape)
    if len(shape) == 1 or found[:1] != shape[:1]:
        return ValueError(f"{name}: expected shape {shape}, got {found}")
    remedy = "to set one value for all neurons, use fill_"
    if name.startswith("link"):
        remedy = "the link buffers differ in length; use from_weights for other wiring"
    return ValueError(f"{name}: expected shape {shape[1:]}, got {found[1:]}; {remedy}")
