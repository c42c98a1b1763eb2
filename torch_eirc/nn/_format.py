"""Plain values in a `state_dict`, stored as tensors beside a format version."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import check_version


class Versioned(nn.Module):
    """A module whose saved state holds more than its buffers, and is checked before it loads.

    The extra entries are not buffers, so neither `.half()` nor DDP's broadcast touches them.
    """

    _FORMAT_VERSION = 1

    def _extra_entries(self) -> dict[str, Tensor]:
        """What to save beside the buffers."""
        raise NotImplementedError

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        """Take the extra values from `entries`, or raise ValueError before changing anything."""
        raise NotImplementedError

    def _is_optional(self, name: str) -> bool:
        """Whether `name` is an extra entry that a saved state may or may not have."""
        return False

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
        entries = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        buffers = [name for name, value in self._buffers.items() if value is not None]
        extras = ["format_version", *self._extra_entries()]
        required = [name for name in buffers + extras if not self._is_optional(name)]
        missing = [name for name in required if name not in entries]
        try:
            version = int(entries.get("format_version", self._FORMAT_VERSION))
            check_version("it", version, self._FORMAT_VERSION)
            if missing and missing != required:
                # Parts of two different reservoirs or fits do not make one.
                raise ValueError(f"it lacks {', '.join(prefix + name for name in missing)}")
            if not missing:
                with torch.inference_mode(False):
                    self._adopt(entries)
        except ValueError as error:
            error_msgs.append(f"cannot load the {type(self).__name__} state: {error}")
            return
        if missing:
            missing_keys.extend(prefix + name for name in missing if name not in buffers)
        rest = {
            prefix + k: v
            for k, v in entries.items()
            if k not in extras and not self._is_optional(k)
        }
        super()._load_from_state_dict(
            rest, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _check_shapes(self, entries: dict[str, Tensor], shapes: dict[str, tuple[int, ...]]) -> None:
        for name, shape in shapes.items():
            if name not in entries or tuple(entries[name].shape) != tuple(shape):
                found = tuple(entries[name].shape) if name in entries else "none"
                raise ValueError(
                    f"size mismatch for {name}: expected {tuple(shape)}, got {found}; "
                    "build the module with the sizes it was saved with"
                )


def replace_buffer(module: nn.Module, name: str, value: Tensor) -> None:
    """Swap a buffer in one step. A pending backward pass keeps the tensor it used."""
    if not torch.compiler.is_compiling() and value.is_inference():
        with torch.inference_mode(False):
            value = value.clone()
    setattr(module, name, value)


def plain(value: Any) -> Tensor:
    """A Python number or list on the CPU, with every digit of a float."""
    return torch.from_numpy(np.array(value))


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def named_dtype(name: str) -> torch.dtype:
    if not isinstance(dtype := getattr(torch, name, None), torch.dtype):
        raise ValueError(f"dtype: expected the name of a torch dtype, got {name!r}")
    return dtype
