"""Argument checks shared by the package. Each error names the argument and the remedy."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._runtime._torch import has_values


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("torch_eirc", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def holds(condition: Tensor) -> bool:
    """Whether every element is true. A tensor without values gets the benefit of the doubt."""
    return not has_values(condition) or bool(condition.all())


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name}: expected a whole number of at least {minimum}, got {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


def check_version(what: object, found: Any, latest: int) -> None:
    """Refuse something saved in a format that this release does not know."""
    if found not in range(1, latest + 1):
        raise ValueError(
            f"{what} has format version {found}, and this release reads up to {latest}; "
            "upgrade torch_eirc"
        )


def within(value: Any, interval: str) -> Any:
    low, high = (float(end) for end in interval[1:-1].split(","))
    above = value >= low if interval[0] == "[" else value > low
    return above & (value <= high if interval[-1] == "]" else value < high)


def number_in(name: str, value: Any, interval: str = "(-inf, inf)") -> float:
    """Return `value` as a float if it lies in `interval`, written like "(0, 1]"."""
    if isinstance(value, (Tensor, np.ndarray)) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not within(float(value), interval):
        raise ValueError(f"{name}: expected a number in {interval}, got {value!r}")
    return float(value)


def float_dtype(dtype: torch.dtype | None) -> torch.dtype:
    """Resolve a constructor's `dtype` argument."""
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise ValueError(f"dtype: expected a floating-point torch dtype, got {dtype!r}")
    return dtype


def device_of(device: torch.device | str | None) -> torch.device:
    """Resolve a constructor's `device` argument, with its index filled in."""
    return torch.empty(0, device=device).device


def check_device(name: str, tensor: Tensor, device: torch.device) -> None:
    if tensor.device != device:
        raise ValueError(
            f"{name}: expected device {device}, got {tensor.device}; "
            f"move it with {name}.to('{device}')"
        )


def check_finite(name: str, tensor: Tensor, mask: Tensor | None = None) -> None:
    """Refuse NaN and infinity, except at steps where `mask` (one rank lower) is false."""
    # The sum needs no scratch memory, and is finite in all but the rare case.
    if holds(tensor.detach().sum().isfinite()):
        return
    bad = ~tensor.isfinite()
    if mask is not None:
        bad &= mask.unsqueeze(-1)
    if bad.any():
        position = tuple(bad.nonzero()[0].tolist())
        raise ValueError(
            f"{name}: expected finite values, got {tensor[position].item()} at position "
            f"{list(position)} (NaN or infinity in {int(bad.sum())} places); fill or remove them"
        )


def total_memory(device: torch.device) -> float:
    """Bytes of memory that `device` has, or infinity where that is unknown."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(what: str, size: float, device: torch.device, remedy: str) -> None:
    """Refuse at once what could only end in the process being killed."""
    if size > 2**28 and size > (total := total_memory(device)):
        raise MemoryError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and {device} has "
            f"{total / 1e9:,.1f} GB; {remedy}"
        )
