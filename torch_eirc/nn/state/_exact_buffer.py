"""Integer and bool buffers that weight averaging leaves exact.

Averaging computes `decay * a + (1 - decay) * b` in floating point and copies it back, which
truncates index 7 to 6 and so moves a link. The wiring must still be made of buffers, since those
are what DDP broadcasts. So these buffers round what is copied into them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._checks import holds
from ..._runtime._torch import is_observed, without_subclasses


def whole_values(name: str, values: Tensor, dtype: torch.dtype) -> Tensor:
    """`values` as an integer or bool `dtype`, if that loses no more than rounding error."""
    if values.is_floating_point():
        nearest = values.round()
        whole = (values - nearest).abs() <= 1e-4 + 1e-6 * nearest.abs()
        if not holds(whole):
            raise ValueError(
                f"{name}: expected whole numbers, got {values[~whole][0].item():g}; reservoirs "
                "with different wiring cannot be averaged, so build them with one seed"
            )
        values = nearest
    converted = values.to(dtype)
    if dtype not in (torch.bool, values.dtype) and not holds(converted == values):
        raise ValueError(f"{name}: expected numbers that fit {dtype}, got larger ones")
    return converted


class ExactBuffer(Tensor):
    """A tensor that is ordinary, and as fast, in all but these methods."""

    plain: Tensor  # the same memory, for the compiler
    __torch_function__ = nn.Parameter.__torch_function__  # results are plain tensors

    def copy_(self, other: Any, non_blocking: bool = False) -> Tensor:
        if isinstance(other, Tensor) and other.is_floating_point():
            other = whole_values("a reservoir's wiring", other, self.dtype)
        return super().copy_(other, non_blocking)

    def detach(self) -> Tensor:
        return super().detach().as_subclass(_Detached)

    @property
    def data(self) -> Tensor:
        return self.as_subclass(_Detached)

    @data.setter
    def data(self, value: Tensor) -> None:
        Tensor.data.__set__(self, value)  # type: ignore[attr-defined]
        self.plain = self.as_subclass(Tensor)

    def __sub__(self, other: Any) -> Tensor:
        return torch.sub(_signed(self), _signed(other))

    def __rsub__(self, other: Any) -> Tensor:
        return torch.rsub(_signed(self), _signed(other))

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return as_exact(self.clone())

    def __reduce_ex__(self, protocol: Any) -> Any:
        # Files hold plain tensors, which load anywhere and with weights_only=True.
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))


class _Detached(ExactBuffer):
    """What averaging works on. It also takes the list operations, which refuse integers."""

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        with without_subclasses():
            if name == "_foreach_sub" and isinstance(args[1], (list, tuple)) and not kwargs:
                return [first - second for first, second in zip(*args, strict=True)]
            if name == "_foreach_addcdiv_" and len(args) == 3 and not kwargs:
                for total, change, count in zip(*args, strict=True):
                    total.copy_(total + change / count)
                return args[0]
            return func(*args, **kwargs or {})


def _signed(value: Any) -> Any:
    """torch refuses to subtract bools, which a running mean does."""
    is_bool = isinstance(value, Tensor) and value.dtype == torch.bool
    return value.to(torch.int8) if is_bool else value


def as_exact(tensor: Tensor | None) -> Tensor | None:
    """An integer or bool tensor as an `ExactBuffer` on the same memory; any other as it is."""
    if tensor is None or tensor.is_floating_point() or type(tensor) not in (Tensor, _Detached):
        return tensor
    buffer = tensor.as_subclass(ExactBuffer)
    buffer.plain = tensor.as_subclass(Tensor)
    return buffer


def traceable(buffer: Tensor) -> Tensor:
    """`buffer` in a form that `torch.compile` and `make_fx` take, which subclasses are not."""
    if type(buffer) is ExactBuffer and (torch.compiler.is_dynamo_compiling() or is_observed()):
        return buffer.plain
    return buffer
