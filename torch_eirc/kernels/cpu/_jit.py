"""How this package compiles with Numba."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_features


def _has_many_registers() -> bool:
    try:
        return bool(get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every system
        return False


STRIP_LINES = 4 if _has_many_registers() else 1  # such that four strips fit in the registers
# Numba notices a change only in the cached function's own file, and not in the parts and constants
# that it inlines. So the cache's key covers every file that has any.
_FILES = sorted(Path(__file__).parent.rglob("*.py"))
_SOURCES = b"".join(path.read_bytes() for path in _FILES)
_CACHE_KEY = hashlib.sha256(_SOURCES).hexdigest()[:12] + f"_{STRIP_LINES}"
PART_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where any folder allows it."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    function.__qualname__ += f"_{_CACHE_KEY}"  # the cache's files are named after this
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(function, **options)


def loop(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can skip Numba's atomic reference counts."""
    return kernel(function, _nrt=False)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """A piece of a `loop`. It cannot be called from Python, which shortens compilation."""
    return numba.njit(function, **PART_OPTIONS, no_cpython_wrapper=True, **options)


def inlined_part(function: Callable[..., Any]) -> Any:
    """A `part` that always becomes a piece of its caller, so that vectors stay in registers."""
    return part(function, forceinline=True)


def reordering_part(function: Callable[..., Any]) -> Any:
    """A `part` whose sums may be added in any order, so that they vectorise."""
    return part(function, fastmath={"reassoc", "contract"})
