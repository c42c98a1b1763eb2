"""Whether the Triton kernels may take a call. Where they may not, another back end does."""

import functools
import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch

from ..._checks import warn
from ...functional._network import Network
from ._launch import LARGEST_BLOCK, Variant, is_capturing
from ._self_test import TOLERANCE, self_test_error

OLDEST_TRITON = (3, 4)  # before it tl.gather is missing, or reported to abort the compiler
# One multiprocessor reads all the links at every step. Past this many, torch's products, which use
# the whole GPU, should be the quicker.
_MOST_LINKS_FOR_AUTO = 2**18
_REPORT = "Please report this with the output of `torch-eirc check`"

_verdicts: dict[tuple[str, torch.device], str | None] = {}  # the fault found, if any
_warned: set[str] = set()
_strict = False


class FallbackError(RuntimeError):
    """The Triton kernels cannot take a call, inside `without_fallback`."""


@contextmanager
def without_fallback() -> Iterator[None]:
    """Raise where another back end would step in, so that a check of Triton checks Triton."""
    global _strict
    before, _strict = _strict, True
    try:
        yield
    finally:
        _strict = before


def triton_loops(loop: str, network: Network, outputs: int, by_name: bool) -> ModuleType | None:
    """The Triton back end if it can run `loop`, which feeds back `outputs` channels.

    `by_name` says that the user asked for it, and so should be told of a size that it cannot take.
    """
    variant, device = Variant.of(network, outputs), network.leak.device
    links = network.link_weight.shape[1]
    if not by_name and (variant.block > LARGEST_BLOCK or links > _MOST_LINKS_FOR_AUTO):
        return None
    if variant.block > LARGEST_BLOCK:
        _decline("size", f"its kernels hold at most {LARGEST_BLOCK:,} neurons or fed channels")
        return None
    kernel = f"its {loop} kernel for {variant.block} neurons in {variant.dtype}"

    def trial() -> float:
        return self_test_error(_loops(), loop, variant, device)

    return _loops() if _is_trusted(kernel, variant.dtype, device, trial) else None


def triton_block_pass(shunted: bool, dtype: torch.dtype, device: torch.device) -> Any:
    """The Triton back end's `BlockPass`, if it can run blocks with shunts, or those without."""

    def trial() -> float:
        from .recurrent._self_test import self_test_error

        return self_test_error(shunted, dtype, device)

    module = "EIReservoirLSTM" if shunted else "EIReservoirRNN"
    if not _is_trusted(f"its block of {module} in {dtype}", dtype, device, trial):
        return None
    from .recurrent._block import BlockPass

    return BlockPass


def _is_trusted(
    kernel: str, dtype: torch.dtype, device: torch.device, trial: Callable[[], float]
) -> bool:
    """Whether Triton runs here, and `kernel` passes its `trial`, which runs once in a process."""
    if obstacle := obstacle_on(device):
        _decline("setup", obstacle)
        return False
    if (kernel, device) not in _verdicts:
        if is_capturing(device):  # the trial reads its result on the host
            _decline("capture", "it is untried; call the layer once before capturing a CUDA graph")
            return False
        _verdicts[kernel, device] = _fault(kernel, TOLERANCE[dtype], trial)
    if fault := _verdicts[kernel, device]:
        _decline("fault", fault)
    return not fault


@functools.cache
def obstacle_on(device: torch.device) -> str | None:
    """Why no Triton kernel can run on `device`, with the remedy."""
    try:
        import triton
    except Exception as error:  # a broken install raises more than ImportError
        return f"Triton cannot be imported ({error}); install the release that goes with your torch"
    version = tuple(int(number) for number in re.findall(r"\d+", triton.__version__)[:2])
    if version < OLDEST_TRITON:
        oldest = ".".join(map(str, OLDEST_TRITON))
        return f"it needs Triton {oldest}, and this is {triton.__version__}; upgrade torch to 2.8"
    if device.type != "cuda" and not (device.type == "cpu" and triton.knobs.runtime.interpret):
        return f"it runs on CUDA, not on {device}; move the layer there"
    return None


def _loops() -> ModuleType:
    return importlib.import_module("._fused", __package__)


def _fault(kernel: str, tolerance: float, trial: Callable[[], float]) -> str | None:
    try:
        error = trial()
    except torch.OutOfMemoryError:  # no fault of the kernel, so the next call tries again
        raise
    except Exception as failure:
        last_line = (str(failure).strip().splitlines() or [""])[-1]
        return f"{kernel} failed to build or run ({type(failure).__name__}: {last_line}). {_REPORT}"
    if not error <= tolerance:
        return f"{kernel} differs from the torch back end by {error:.2g}. {_REPORT}"
    return None


def _decline(kind: str, reason: str) -> None:
    """Say why, once for each kind of reason: a missing C compiler, say, fails every kernel."""
    if _strict:
        raise FallbackError(reason)
    if kind not in _warned:
        _warned.add(kind)
        warn(
            f"the Triton back end is not used, since {reason}. Another back end gives the same "
            "results; pass backend='torch' to silence this",
            RuntimeWarning,
        )
