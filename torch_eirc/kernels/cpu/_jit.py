"""How this package compiles with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where any folder allows it."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return numba.njit(function, **options)


def loop(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can skip Numba's atomic reference counts."""
    return kernel(function, _nrt=False)


def part(function: Callable[..., Any], **options: Any) -> Any:
    """A piece of a `loop`. It cannot be called from Python, which shortens compilation."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", **options)


def reordering_part(function: Callable[..., Any]) -> Any:
    """A `part` whose sums may be added in any order, so that they vectorise."""
    return part(function, fastmath={"reassoc", "contract"})
