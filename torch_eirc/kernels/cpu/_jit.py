"""How this package compiles with Numba."""

import hashlib
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_features
from numba.core.registry import CPUDispatcher

from ._cache import KernelCache
from ._parts import Function, linked


def _has_many_registers() -> bool:
    if (chosen := numba.config.CPU_FEATURES) is not None:  # so that one cache serves many machines
        return "+avx512f" in chosen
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


class _Kernel(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = KernelCache(self.py_func)


def kernel(function: Function, **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where any folder allows it."""
    if numba.config.DISABLE_JIT:
        return function
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    function.__qualname__ += f"_{_CACHE_KEY}"  # the cache's files are named after this
    dispatcher = _Kernel(function, locals={}, targetoptions=options)
    dispatcher.enable_caching()
    return dispatcher


def loop(function: Function) -> Any:
    """A kernel that allocates nothing, and so can skip Numba's atomic reference counts."""
    return kernel(function, _nrt=False)


def part(function: Function, **options: Any) -> Any:
    """A piece of a kernel. It allocates nothing, and cannot be called from Python."""
    if numba.config.DISABLE_JIT:
        return function
    return linked(function.__name__, lambda *_: function, **options)


def inlined_part(function: Function) -> Any:
    """A `part` that always becomes a piece of its caller, so that vectors stay in registers."""
    return part(function, forceinline=True)


def reordering_part(function: Function) -> Any:
    """A `part` whose sums may be added in any order, so that they vectorise.

    It is optimised on its own, where that order is settled for all its callers.
    """
    return part(function, optimised=True, fastmath={"reassoc", "contract"})


def part_by_class(versions: dict[type, Function]) -> Any:
    """A `part` with a version for each class of named tuple that its first argument can be."""
    name = " or ".join(version.__name__ for version in versions.values())
    return linked(name, lambda first, *_: versions[first.instance_class])
