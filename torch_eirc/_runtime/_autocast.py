"""Asking whether autocast is on, and turning it off."""

from contextlib import nullcontext
from typing import Any

import torch


def under_autocast(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> Any:
    """A context in which autocast is off."""
    return torch.autocast(device.type, enabled=False) if under_autocast(device) else nullcontext()
