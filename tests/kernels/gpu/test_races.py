"""Every address that the kernels touch in the interpreter, held to the rules that exclude races.

The interpreter runs programs one after another, so a race would never show in their results.
"""

from collections import defaultdict

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from torch_eirc.kernels.gpu import _launch
from torch_eirc.kernels.gpu._self_test import self_test_calls

LOOPS = ["run", "backward", "adapt", "forecast"]


def addresses(tensor):
    """Of a view's own elements."""
    count = tensor.untyped_storage().nbytes() // tensor.element_size()
    offsets = torch.arange(count).as_strided(tensor.shape, tensor.stride(), 0)
    return set((tensor.data_ptr() + offsets.flatten() * tensor.element_size()).tolist())


class Audit:
    """The breaches in one launch."""

    def __init__(self, tensors):
        self.allowed = set().union(*map(addresses, tensors))
        self.loads, self.stores = defaultdict(set), defaultdict(set)
        self.breaches = set()

    def begin(self, program):
        self.program = program
        self.barrier()

    def barrier(self):
        self.loaded, self.stored = set(), set()

    def touch(self, pointers, mask, storing):
        listed = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)].tolist()
        places = set(listed)
        if places - self.allowed:
            raise AssertionError("out of bounds")
        if places & self.stored or (storing and places & self.loaded):
            self.breaches.add("no barrier")
        if storing and len(places) < len(listed):
            self.breaches.add("two threads store to one address")
        (self.stored if storing else self.loaded).update(places)
        (self.stores if storing else self.loads)[self.program].update(places)

    def finish(self):
        for writer, written in self.stores.items():
            for other in self.loads.keys() - {writer}:
                if written & (self.loads[other] | self.stores.get(other, set())):
                    self.breaches.add("shared between programs")
        return self.breaches


@pytest.fixture
def breaches(triton_device, monkeypatch):
    """Runs a loop, and gives the rules that it broke."""
    if triton_device.type != "cpu":
        pytest.skip("needs Triton's interpreter")
    from triton.runtime.interpreter import interpreter_builder as builder

    from torch_eirc.kernels.gpu import _fused
    from torch_eirc.kernels.gpu.recurrent._self_test import self_test_error

    audits, launch = [], _launch.launch

    def audited(*arguments, **constants):
        audits.append(Audit(list(filter(torch.is_tensor, tree_leaves(arguments)))))
        launch(*arguments, **constants)

    def watch(name, note):
        original = getattr(builder, name)
        monkeypatch.setattr(builder, name, lambda *a, **k: note(*a) or original(*a, **k))

    watch("set_grid_idx", lambda x, y, z: audits[-1].begin(x))
    watch("create_barrier", lambda: audits[-1].barrier())
    watch("create_masked_load", lambda at, mask, *_: audits[-1].touch(at, mask, False))
    watch("create_masked_store", lambda at, _, mask, *rest: audits[-1].touch(at, mask, True))
    monkeypatch.setattr(_launch, "launch", audited)
    monkeypatch.setattr(_launch.Launcher, "steps_per_launch", lambda *_: 2)

    def run(loop):
        variant = _launch.Variant(torch.float32, 128)
        if loop in ("LSTM", "RNN"):
            self_test_error(loop == "LSTM", torch.float32, triton_device)
        else:
            for network, arguments in self_test_calls(_fused, loop, variant, triton_device):
                getattr(_fused, loop)(network, *arguments)
        assert audits
        return set().union(*(audit.finish() for audit in audits))

    return run


@pytest.mark.parametrize("loop", [*LOOPS, "LSTM", "RNN"])
def test_no_kernel_can_race_or_leave_its_tensors(breaches, loop):
    assert breaches(loop) == set()


@pytest.mark.parametrize("loop", LOOPS)
def test_the_audit_notices_missing_barriers(breaches, loop, monkeypatch):
    monkeypatch.setattr("triton.runtime.interpreter.interpreter_builder.create_barrier", list)
    assert breaches(loop) == {"no barrier"}


def test_the_audit_notices_programs_that_overlap(breaches, monkeypatch):
    launch = _launch.Launcher.__call__

    def with_no_stride(self, kernel, programs, state, drive, drive_stride, rates, _, *rest):
        launch(self, kernel, programs, state, drive, drive_stride, rates, 0, *rest)

    monkeypatch.setattr(_launch.Launcher, "__call__", with_no_stride)
    assert breaches("run") == {"shared between programs"}
