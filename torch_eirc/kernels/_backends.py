"""Which back end runs a call."""

from types import ModuleType

import torch

from ..functional._network import Network
from . import _portable
from ._arguments import Arguments

BACKENDS = ("auto", "torch", "numba", "triton")
_TRITON_DEVICES = ("cuda",)  # where "auto" tries it; torch calls AMD's GPUs "cuda" too


def is_fused(backend: str, device: torch.device) -> bool:
    """Whether `backend` means the Numba kernels on `device`."""
    if backend not in BACKENDS:
        raise ValueError(f"backend: expected one of {BACKENDS}, got {backend!r}")
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend 'numba' runs on the CPU, not on {device}; use backend='auto'")
    return backend in ("auto", "numba") and device.type == "cpu"


def wants_triton(backend: str, device: torch.device) -> bool:
    return backend == "triton" or (backend == "auto" and device.type in _TRITON_DEVICES)


def loops_for(backend: str, loop: str, network: Network, arguments: Arguments) -> ModuleType:
    """The module whose function named `loop` is to get these checked arguments."""
    sequences, state = arguments[:2]
    device = state.device
    numba = is_fused(backend, device)
    if not (sequences.numel() and state.numel()):  # no fused kernel need handle an empty axis
        return _portable
    if wants_triton(backend, device):
        from .gpu._choice import triton_loops

        outputs = len(arguments[-1]) if loop == "forecast" else 0
        if loops := triton_loops(loop, network, outputs, by_name=backend == "triton"):
            return loops
        numba = device.type == "cpu"
    if numba:
        from .cpu.reservoir import _fused

        return _fused
    return _portable
