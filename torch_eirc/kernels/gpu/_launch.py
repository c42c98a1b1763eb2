"""The shape of a kernel's launch, and how much of a time loop one launch may take."""

from collections import deque
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch

from ...functional._network import Network
from ._layout import lay_out

LARGEST_BLOCK = 4096  # here a program's neurons already fill the registers

_ROUNDS_PER_LAUNCH = 2**19  # of about a microsecond each; display watchdogs allow two seconds
_PROGRAMS_AT_ONCE = 16  # what even a small GPU runs side by side
_SCRATCH_VALUES = 2**25  # in a launch's drive, or in its gradient


class Variant(NamedTuple):
    """All that a kernel is compiled for."""

    dtype: torch.dtype
    block: int

    @classmethod
    def of(cls, network: Network, outputs: int = 0) -> "Variant":
        """A block holds the neurons, and in a closed loop also the `outputs`."""
        needed = max(network.leak.shape[1], outputs, 128)
        return cls(network.leak.dtype, 1 << (needed - 1).bit_length())

    @property
    def warps(self) -> int:
        """A thread for each slot, up to the 16 warps that AMD's GPUs allow."""
        return min(self.block // 32, 16)

    @property
    def levels(self) -> int:
        """Levels in one round of the product. Eight entries for each thread stay in registers."""
        return 8 * 32 * self.warps // self.block


def launch(
    kernel: Any, device: torch.device, programs: int, warps: int, *arguments: Any, **constants: Any
) -> None:
    # Triton launches on the current device, whichever one the tensors are on.
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](
            *arguments,
            **constants,
            num_warps=warps,
            num_stages=1,  # no prefetching, which could move a load across a barrier
            enable_fp_fusion=True,  # the default differs between releases
        )


class Launcher:
    """Launches kernels on reservoirs that it lays out once."""

    def __init__(self, network: Network, outputs: int = 0) -> None:
        self._variant, self._outputs = Variant.of(network, outputs), outputs
        self.layout, self.origin = lay_out(network, self._variant.levels, self._variant.block)
        self._size, self._links = network.leak.shape[1], network.link_weight.shape[1]
        self._device = network.leak.device

    def __call__(self, kernel: Any, programs: int, *arguments: Any) -> None:
        variant, sizes = self._variant, (self.layout, self._size, self._links)
        constants = {"BLOCK": variant.block, "LEVELS": variant.levels}
        launch(kernel, self._device, programs, variant.warps, *sizes, *arguments, **constants)

    def steps_per_launch(self, programs: int, turns: int = 1) -> int:
        """For `programs` that each step `turns` sequences."""
        # The longest row is known only on the device, so assume that a row links to every neuron.
        rounds = min(self._size, self._links) // self._variant.levels + self._outputs + 2
        waves = -(-programs // _PROGRAMS_AT_ONCE)
        by_time = _ROUNDS_PER_LAUNCH // (rounds * turns * waves)
        by_memory = _SCRATCH_VALUES // (programs * turns * max(self._size, self._outputs))
        return max(1, min(by_time, by_memory))

    def chunks(
        self, steps: int, programs: int, turns: int = 1, backward: bool = False
    ) -> Iterator[tuple[int, int]]:
        """Yield the first step and the number of steps of each launch.

        The host stays at most two chunks ahead, or Ctrl-C would leave the whole loop queued.
        """
        most = self.steps_per_launch(programs, turns)
        firsts = range(0, steps, most)
        queued: deque[Any] = deque()
        for first in reversed(firsts) if backward else firsts:
            if len(queued) == 2:
                queued.popleft().synchronize()
            yield first, min(most, steps - first)
            if len(firsts) > 2 and (event := _mark(self._device)):
                queued.append(event)


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded, during which the host must not wait."""
    if device.type != "cuda" or not torch.cuda.is_initialized():
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def current_stream(device: torch.device) -> Any:
    in_use = device.type == "cuda" and torch.cuda.is_initialized()
    return torch.cuda.current_stream(device).stream_id if in_use else None


def _mark(device: torch.device) -> Any:
    """An event after the work queued so far, if the host may wait for one."""
    if device.type != "cuda" or is_capturing(device):
        return None
    return torch.cuda.current_stream(device).record_event()
