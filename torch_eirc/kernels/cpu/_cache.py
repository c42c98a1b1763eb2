"""Numba's disk cache, such that no state of the disk keeps a kernel from running."""

import functools
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache

_NOTICE = "torch_eirc: compiling CPU kernels for their first use; this takes some seconds"
# For each kernel that this process has compiled, why it could not be saved, or None.
compilations: list[str | None] = []


class _LabelledFiles:
    """A kernel's index and data files, with a label in the data that says what they are for.

    Numba writes the index first, and reuses the names of data files. After a failed write, or two
    at once, the index would lead to the code for other types or of an earlier version.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self._files, self._version, self.flush = (
            files,
            (numba.__version__, source_stamp),
            files.flush,
        )

    def load(self, key: Any) -> Any:
        label, data = self._files.load(key) or (None, None)
        return data if label == (self._version, key) else None

    def save(self, key: Any, data: Any) -> None:
        labelled = (self._version, key), data
        try:
            self._files.save(key, labelled)
        except OSError:
            raise
        except Exception:  # the index is damaged, and unpickling raises errors of any type
            self.flush()
            self._files.save(key, labelled)


class _Writable(FunctionCache):
    """In the first folder that can be written: the chosen one, the package's or the user's."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _LabelledFiles(
            self._cache_file, self._impl.locator.get_source_stamp()
        )


class _AnyFolder(CompileResultCacheImpl):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._locator_classes: list[type] = list(map(_unchecked, self._locator_classes))
        super().__init__(function)


@functools.cache
def _unchecked(locator: type) -> type:
    return type(locator.__name__, (locator,), {"ensure_cache_path": lambda self: None})


class _Preferred(_Writable):
    """In the first of those folders, even if it is read-only, as one filled for an image may be."""

    _impl_class = _AnyFolder


class KernelCache(NullCache):
    """What cannot be loaded is compiled, and what cannot be saved stays in memory."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._writable, preferred = _opened(_Writable, function), _opened(_Preferred, function)
        caches = {cache.cache_path: cache for cache in (preferred, self._writable) if cache}
        self._readable = list(caches.values())

    @property
    def cache_path(self) -> str | None:
        return self._writable and self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._readable:
            with suppress(Exception):  # a damaged file raises errors of any type
                if (result := cache.load_overload(signature, context)) is not None:
                    return result
        _announce()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        problem = None if self._writable else "no folder for them can be written"
        if self._writable:
            try:
                self._writable.save_overload(signature, result)
            except OSError as error:
                problem = f"{self.cache_path}: {error.strerror or error}"
        compilations.append(problem)


def _opened(kind: Any, function: Callable[..., Any]) -> Any:
    try:
        return kind(function)
    except (RuntimeError, OSError):  # Numba finds no folder
        return None


@functools.cache  # once in a process
def _announce() -> None:
    """Explain the wait to someone at a terminal, and keep logs and pipes clean."""
    with suppress(Exception):  # the stream may be absent, broken or closed
        if sys.stderr.isatty():
            from tqdm import tqdm

            # This keeps clear of a progress bar. Its lock would fix multiprocessing's start method.
            tqdm.write(_NOTICE, sys.stderr, nolock=True)
