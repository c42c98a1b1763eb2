"""What is worked out from a module's buffers for a GPU, and kept from call to call.

Comparing contents, as the CPU's cache does, would make the host wait. So only what follows from the
wiring is kept, and torch's count of writes says when that has changed.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..._runtime._torch import edit_counts, is_observed

T = TypeVar("T")
_kept: weakref.WeakKeyDictionary[nn.Module, dict[str, Any]] = weakref.WeakKeyDictionary()


def may_keep() -> bool:
    """Not where a tracer would take a kept tensor for a constant, or leave a fake one behind."""
    return not (torch.compiler.is_compiling() or is_observed())


def kept(
    owner: nn.Module,
    name: str,
    buffers: Sequence[Tensor],
    settings: Any,
    make: Callable[[], T] | None,
) -> T | None:
    """What `make` gave, if neither `buffers` nor `settings` have changed since, or else gives now.

    None if it is out of date and there is no `make`, or if writes to a buffer are not counted.
    """
    if any(buffer.is_inference() for buffer in buffers):
        return None
    key = settings, edit_counts(buffers), list(map(_place, buffers))
    entries = _kept.setdefault(owner, {})
    entry = entries.get(name)
    if entry is None or entry[0] != key:
        if make is None:
            return None
        with torch.inference_mode(False):
            entry = entries[name] = key, make(), buffers  # held, so that their ids stay theirs
    return entry[1]


def _place(buffer: Tensor) -> tuple[Any, ...]:
    """Which tensor it is, and where it lies: assigning to `.data` moves it without a write."""
    memory = buffer.untyped_storage(), buffer.storage_offset(), buffer.shape, buffer.stride()
    return id(buffer), *memory


def forget(owner: nn.Module) -> None:
    """Let go of all that came from buffers, which may have been replaced."""
    if entries := _kept.get(owner):
        _kept[owner] = {name: entry for name, entry in entries.items() if not entry[2]}
