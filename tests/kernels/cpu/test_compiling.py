"""Compiling the kernels: how much, the notice, and the cache on any kind of disk."""

import importlib.util
import io
import sys
from contextlib import contextmanager

import numba
import numpy as np
import pytest
from numba.core import caching, codegen

from torch_eirc.kernels.cpu import _jit

SOURCE = """
from torch_eirc.kernels.cpu._jit import loop, part

@part
def entry(values, k):
    return {factor} * values[k]

@loop
def total(values):
    return entry(values, 0) + entry(values, 1) + entry(values, 2)
"""
SINGLE, DOUBLE = np.array([1, 2, 4], np.float32), np.array([1, 2, 8], np.float64)


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it, with its cache in `tmp_path`."""

    def load(factor=None):
        if factor is not None:
            (tmp_path / "probe.py").write_text(SOURCE.format(factor=factor))
        spec = importlib.util.spec_from_file_location("probe", tmp_path / "probe.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "probe", module)
        spec.loader.exec_module(module)
        return module.total

    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    load(1)
    return load


@contextmanager
def room_for(size):
    """No file can grow past `size` bytes, as under a quota."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def is_cached(kernel, values, expected):
    assert kernel(values) == expected
    return not kernel.stats.cache_misses


@pytest.mark.parametrize("size", [0, 3000], ids=["no room", "room for the index"])
def test_without_room_a_kernel_runs_from_memory_and_is_saved_once_there_is(fresh, size):
    with room_for(size):
        kernel = fresh()
        results = [kernel(values) for values in (SINGLE, DOUBLE, SINGLE)]
    assert results == [7, 11, 7]
    assert [is_cached(fresh(), SINGLE, 7) for _ in range(2)] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(("share", "filler"), [(0, b""), (0.5, b""), (0.99, b""), (0.5, b"\0")])
def test_a_damaged_file_is_replaced(fresh, tmp_path, suffix, share, filler):
    fresh()(SINGLE)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    content = path.read_bytes()
    kept = int(share * len(content))
    path.write_bytes(content[:kept] + filler * (len(content) - kept))
    assert [is_cached(fresh(), SINGLE, 7) for _ in range(2)] == [False, True]


def test_a_failed_write_never_leaves_the_code_of_an_earlier_version_in_use(fresh, tmp_path):
    fresh()(SINGLE)
    (index,) = tmp_path.rglob("*.nbi")
    earlier, upgraded = index.read_bytes(), fresh(100)
    with room_for(3000):
        upgraded(SINGLE)
    assert index.read_bytes() != earlier  # it now leads to the old data
    assert fresh()(SINGLE) == 700


def test_the_code_for_other_types_is_never_used(fresh, tmp_path):
    """Two processes that save at once can give their data one name."""
    kernel = fresh()
    kernel(SINGLE), kernel(DOUBLE)
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    assert not is_cached(fresh(), SINGLE, 7)


@pytest.mark.parametrize("chosen", [True, False], ids=["a chosen folder", "the package's"])
def test_a_read_only_cache_is_read(fresh, monkeypatch, chosen):
    def refuse(locator):  # permissions do not bind root
        raise PermissionError

    if not chosen:
        monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    fresh()(SINGLE)
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert is_cached(fresh(), SINGLE, 7) and not is_cached(fresh(), DOUBLE, 11)


def test_a_part_is_compiled_once_for_all_constants_and_emitted_only_in_its_kernel(
    fresh, monkeypatch
):
    def recording(method, names):
        original = getattr(codegen.JITCodeLibrary, method)

        def record(library):
            names.append(library.name[:5])
            original(library)

        monkeypatch.setattr(codegen.JITCodeLibrary, method, record)

    recording("finalize", lowered := [])
    recording("_optimize_final_module", optimised := [])
    recording("_finalize_specific", emitted := [])
    assert fresh()(DOUBLE) == 11
    assert lowered.count("entry") == 1 and "total" in optimised and "total" in emitted
    assert "entry" not in optimised + emitted


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_only_a_terminal_is_told_and_only_once(fresh, monkeypatch):
    from torch_eirc.kernels.cpu._cache import _announce

    def said(stream, *inputs):
        _announce.cache_clear()
        monkeypatch.setattr(sys, "stderr", stream)
        kernel = fresh()
        assert [kernel(values) for values in inputs] == [values.sum() for values in inputs]
        return stream and stream.getvalue().splitlines()

    (line,) = said(Terminal(), SINGLE, DOUBLE)
    assert "compiling" in line
    assert said(Terminal(), SINGLE, DOUBLE) == []  # from the cache
    assert said(io.StringIO(), SINGLE.astype(np.int32)) == []
    assert said(None, SINGLE.astype(np.int64)) is None  # as under pythonw


@pytest.mark.parametrize(("features", "wide"), [("", False), ("+avx2,+avx512f", True)])
def test_the_strips_follow_the_chosen_processor_and_not_the_host(features, wide, monkeypatch):
    monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
    monkeypatch.setattr(_jit, "get_host_cpu_features", lambda: {"avx512f": not wide})
    assert _jit._has_many_registers() == wide
