"""Plain values in a `state_dict`, stored as tensors beside a format version."""

import json
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import check_finite, check_version, holds
from ..._runtime._torch import has_values
from ._exact_buffer import as_exact, whole_values


class Versioned(nn.Module):
    """A module whose saved state holds more than its buffers, and is checked before it loads.

    The extra entries are not buffers, so neither `.half()` nor DDP's broadcast touches them.
    Integer and bool buffers are kept as `ExactBuffer`s.
    """

    _FORMAT_VERSION = 1
    _OPTIONAL: ClassVar[dict[str, torch.dtype]] = {}  # extra entries that a state may lack

    def _extra_entries(self) -> dict[str, Tensor]:
        """What to save beside the buffers."""
        raise NotImplementedError

    def _check(self, entries: dict[str, Tensor]) -> None:
        """Raise ValueError unless `entries`, whose dtypes are right, make a whole module."""

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        """Take the extra values from checked `entries`."""
        raise NotImplementedError

    def _settle(self) -> None:
        """Called whenever the buffers may have become other tensors."""
        for name, buffer in self._buffers.items():
            self._buffers[name] = as_exact(buffer)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, tensor, persistent)
        self._buffers[name] = as_exact(self._buffers[name])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._settle()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._settle()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}format_version"] = plain(self._FORMAT_VERSION)
        destination.update({prefix + name: value for name, value in self._extra_entries().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        try:
            entries = checked_entries(self, state_dict, prefix, local_metadata)
        except ValueError as error:
            error_msgs.append(str(error))
            return
        rest = {key: value for key, value in state_dict.items() if key.startswith(prefix)}
        extras = self._extra_dtypes()
        if entries:
            for name in self._buffer_dtypes():
                rest[prefix + name] = entries[name]
                # Fresh tensors: the link count may differ, and the old may be inference tensors.
                with torch.inference_mode(False):
                    setattr(self, name, getattr(self, name).new_empty(entries[name].shape))
        else:
            missing_keys.extend(prefix + name for name in extras if name not in self._OPTIONAL)
        for name in extras:
            rest.pop(prefix + name, None)
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        if entries:
            with torch.inference_mode(False):
                self._adopt(entries)
                self._settle()

    def _buffer_dtypes(self) -> dict[str, torch.dtype]:
        buffers = self.named_buffers(recurse=False, remove_duplicate=False)
        return {name: buffer.dtype for name, buffer in buffers if name not in self._OPTIONAL}

    def _extra_dtypes(self) -> dict[str, torch.dtype]:
        saved = {name: value.dtype for name, value in self._extra_entries().items()}
        return {"format_version": torch.int64} | saved | self._OPTIONAL


def checked_entries(
    module: Versioned, state_dict: Mapping[str, Any], prefix: str, metadata: dict[str, Any]
) -> dict[str, Tensor]:
    """The module's part of a saved state, ready to load; empty if it has none. Changes nothing."""
    buffers = module._buffer_dtypes()
    dtypes = buffers | module._extra_dtypes()
    required = [name for name in dtypes if name not in module._OPTIONAL]
    given = {name: state_dict[prefix + name] for name in dtypes if prefix + name in state_dict}
    missing = [name for name in required if name not in given]
    if missing == required:
        return {}
    assigned = metadata.get("assign_to_params_buffers", False)
    needs_values = not assigned and all(map(has_values, module.buffers()))
    try:
        if "format_version" in given:
            version = _entry("format_version", given["format_version"], torch.int64, True)
            check_shapes({"format_version": version}, {"format_version": ()})
            check_version("it", int(version), module._FORMAT_VERSION)
        if missing:  # parts of two different reservoirs or fits do not make one
            raise ValueError(f"it lacks {', '.join(prefix + name for name in missing)}")
        entries = {name: _entry(name, given[name], dtypes[name], needs_values) for name in given}
        for name, dtype in buffers.items():
            if dtype.is_floating_point:
                check_finite(name, entries[name] if assigned else entries[name].to(dtype))
        module._check(entries)
    except ValueError as error:
        raise ValueError(f"cannot load the {type(module).__name__} state: {error}") from None
    return entries


class Composite(nn.Module):
    """Checks all parts before any loads, so that a refusal leaves no mix of two models."""

    def _check_parts(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any]) -> None:
        for name, part in self.named_modules():
            if isinstance(part, Versioned):
                checked_entries(part, state, f"{prefix}{name}." if name else prefix, metadata)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        try:
            self._check_parts(state, prefix, rest[0])
        except ValueError as error:
            raise RuntimeError(str(error)) from None
        super()._load_from_state_dict(state, prefix, *rest)


def _entry(name: str, value: Any, dtype: torch.dtype, needs_values: bool) -> Tensor:
    """A dense tensor of this integer or bool `dtype`, or else of any floating-point one."""
    if not isinstance(value, Tensor):
        raise ValueError(f"{name}: expected a tensor, got {type(value).__name__}")
    if value.layout != torch.strided or value.is_complex() or value.is_quantized:
        raise ValueError(f"{name}: expected dense real numbers, got {value.layout} {value.dtype}")
    if needs_values and not has_values(value):
        raise ValueError(f"{name}: expected values, got a tensor on the meta device")
    value = value.detach().contiguous()
    if not dtype.is_floating_point:
        return whole_values(name, value, dtype)
    return value if value.is_floating_point() else value.to(dtype)


def check_shapes(entries: dict[str, Tensor], shapes: Mapping[str, tuple[int, ...]]) -> None:
    for name, shape in shapes.items():
        if name not in entries or tuple(entries[name].shape) != tuple(shape):
            found = tuple(entries[name].shape) if name in entries else "none"
            raise ValueError(
                f"size mismatch for {name}: expected {tuple(shape)}, got {found}; "
                "build the module with the sizes it was saved with"
            )


def check_entry(name: str, valid: Tensor, expected: str) -> None:
    if not holds(valid):
        raise ValueError(f"{name}: expected {expected}, so the state is damaged")


def replace_buffer(module: nn.Module, name: str, value: Tensor) -> None:
    """Swap a buffer in one step. A pending backward pass keeps the tensor it used."""
    if not torch.compiler.is_compiling() and value.is_inference():
        with torch.inference_mode(False):
            value = value.clone()
    setattr(module, name, value)


def plain(value: Any) -> Tensor:
    """A Python number or list on the CPU, with every digit of a float."""
    return torch.from_numpy(np.array(value))


def as_text(value: Any) -> Tensor:
    """Plain values as the bytes of their JSON."""
    return plain(np.frombuffer(json.dumps(value).encode(), np.uint8))


def from_text(name: str, entry: Tensor) -> Any:
    try:
        return json.loads(bytes(entry.tolist()))
    except (TypeError, ValueError) as error:
        raise ValueError(f"its {name} is damaged") from error


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def named_dtype(name: str) -> torch.dtype:
    if not isinstance(dtype := getattr(torch, name, None), torch.dtype):
        raise ValueError(f"dtype: expected the name of a torch dtype, got {name!r}")
    return dtype
