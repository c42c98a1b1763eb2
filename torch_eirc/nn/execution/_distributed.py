"""Joining what the ranks of `torch.distributed` have seen."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def gather(value: Any) -> list[Any]:
    """Every rank's `value`, in rank order. Tensors in it must be on the CPU."""
    values: list[Any] = [None] * dist.get_world_size()
    with torch.inference_mode(False):
        dist.all_gather_object(values, value)
    return values


def joint_batch(
    local: tuple[Tensor, Tensor, Tensor | None] | None, device: torch.device
) -> tuple[Tensor, Tensor, Tensor, int] | None:
    """All ranks' (inputs, state, lengths) as one batch, and where this rank's part starts.

    The local rule needs the mean rate over every sequence at every step. Sharing the inputs once
    costs far less than a reduction per step, and gives each rank exactly the same weights.
    """
    mine = None
    if local is not None:
        inputs, state, lengths = local
        if lengths is None:
            lengths = torch.full((len(inputs),), inputs.shape[1], device="cpu")
        # Copies, because pickling a view would send all of its storage.
        mine = [tensor.detach().to("cpu", copy=True) for tensor in (inputs, state, lengths)]
    everyone = gather(mine)
    parts = [part for part in everyone if part is not None]
    if not parts:
        return None
    start = sum(len(part[0]) for part in everyone[: dist.get_rank()] if part is not None)
    steps = max(part[0].shape[1] for part in parts)
    return (
        torch.cat([pad(part[0], (0, 0, 0, steps - part[0].shape[1])) for part in parts]).to(device),
        torch.cat([part[1] for part in parts]).to(device),
        torch.cat([part[2] for part in parts]).to(device),
        start,
    )
