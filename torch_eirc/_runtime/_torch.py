"""Questions that only torch's private names answer. `test_private_names.py` watches them."""

import sys
import traceback
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake, unset_fake_temporarily
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._device import DeviceContext

ONNX_KEEPS_LOOPS = torch.__version__ >= "2.9"  # compared as versions
_ONNX_SETS_FLAG = torch.__version__ >= "2.8"
_ONNX_EXPORTER = "torch.onnx._internal.exporter._core"
_version = attrgetter("_version")


def has_values(tensor: Tensor) -> bool:
    """False for meta and fake tensors, whose contents cannot be checked."""
    return not (tensor.is_meta or is_fake(tensor))


def seed_from_torch() -> int:
    """A seed that follows `torch.manual_seed`, even while tensors are fake."""
    with unset_fake_temporarily():
        return int(torch.randint(2**62, (), device="cpu"))


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def under_transform() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def in_onnx_export() -> bool:
    if "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export():
        return True
    if _ONNX_SETS_FLAG or torch.compiler.is_dynamo_compiling() or _ONNX_EXPORTER not in sys.modules:
        return False
    # The exporter of `dynamo=True` sets no flag here, so look for it among the callers.
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return _ONNX_EXPORTER in callers


def unrounded(value: float, like: Tensor) -> Any:
    """`value` as an operand for `like`. The ONNX exporter rounds Python's numbers to float32."""
    return like.new_tensor(value) if like.dtype == torch.float64 and in_onnx_export() else value


def unrounded_full(count: int, value: float, like: Tensor) -> Tensor:
    """Likewise `like.new_full((count,), value)`."""
    value = unrounded(value, like)
    return value.repeat(count) if isinstance(value, Tensor) else like.new_full((count,), value)


def onnx_scan(step: Callable[..., Any], state: Tensor, sequences: list[Tensor]) -> Any:
    """A loop over the first axis that the ONNX exporter keeps as a loop."""
    from torch._higher_order_ops.scan import scan

    def body(carried: Tensor, rows: list[Tensor]) -> tuple[Tensor, Tensor]:
        carried, output = step(carried, *rows)
        return carried, output.clone()  # `scan` refuses results that share memory

    return scan(body, state, sequences)


def is_observed() -> bool:
    """Whether a tracer, a mode or a transform expects to see every operation."""
    return bool(
        torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._get_tracing_state()
        or under_transform()
    )


class _OnCpu(TorchFunctionMode):
    """`torch.device("cpu")`, except that in torch 2.6 an enclosing device would override that."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return DeviceContext("cpu").__torch_function__(func, types, args, kwargs)


def cpu_by_default() -> AbstractContextManager[Any]:
    """A context in which new tensors are on the CPU, whatever the caller's default device."""
    return nullcontext() if torch.empty(0).is_cpu else _OnCpu()


def without_subclasses() -> Any:
    """A context in which tensor subclasses act as plain tensors."""
    return torch._C.DisableTorchFunctionSubclass()


def edit_count(tensor: Tensor) -> int:
    """A number that changes whenever `tensor` is written in place."""
    return 0 if tensor.is_inference() else tensor._version


def edit_counts(tensors: Iterable[Tensor]) -> list[int]:
    """The `edit_count` of each, quickly. None may be an inference tensor."""
    return list(map(_version, tensors))


def own_buffers(module: torch.nn.Module) -> dict[str, Any]:
    """Ten times as quick as reading them as attributes."""
    return module._buffers


def has_call_hooks(module: torch.nn.Module) -> bool:
    forward = module._forward_pre_hooks or module._forward_hooks
    return bool(forward or module._backward_pre_hooks or module._backward_hooks)
