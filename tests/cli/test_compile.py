"""`torch-eirc compile`."""

import subprocess
import sys

import pytest

USES = """
import gc, numpy as np, torch, torch_eirc as te
from torch_eirc.cli import main
from torch_eirc.kernels.cpu._jit import _Kernel

assert main(["compile"]) == 0
kernels = [each for each in gc.get_objects() if type(each) is _Kernel]
known = {kernel: set(kernel.signatures) for kernel in kernels}

torch.set_num_threads(2)
for dtype in (torch.float32, torch.float64):
    x = torch.rand(20, 30, 3, dtype=dtype)
    for wiring in ("random", "shifted"):
        layer = te.EIReservoirLayer(3, 60, wiring=wiring, dtype=dtype)
        layer(x.transpose(0, 1).clone().requires_grad_())[0].mean().backward()
        layer.adapt(x)
        layer.stream().step(x[:, 0])
        model = te.ReservoirComputer(layer, te.RidgeReadout(60, 3, 0.1, dtype=dtype)).fit(x, x)
        model.forecast(x, 5), model.stream().step(x[:, 0], x[:, 1])
        te.EIReservoirLayer(3, 5000, degree=50, wiring=wiring, dtype=dtype)(x[0])
    for kind in (te.EIReservoirLSTM, te.EIReservoirRNN):
        kind(3, 20, 2, bidirectional=True, dtype=dtype)(x)[0].sum().backward()
te.auto_classify(list(x), [0, 1] * 10)
te.forecast(np.sin(np.arange(130) / 4), 5)
te.data.make_task("lorenz", 3)

kernels = [each for each in gc.get_objects() if type(each) is _Kernel]
# One that only other kernels call is saved within them.
unused = [kernel.__name__ for kernel in kernels if not known.get(kernel)]
print(len(kernels) > 20, set(unused) - {"_lorenz_slope"})
print([kernel.__name__ for kernel in kernels if set(kernel.signatures) != known.get(kernel)])
"""


def python(script):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, capture_output=True, text=True, timeout=1200)


def test_afterwards_no_call_needs_another_kernel():
    run = python(USES)
    assert run.stdout.splitlines()[-2:] == ["True set()", "[]"], run.stderr


def test_it_fails_if_the_kernels_cannot_be_saved(tmp_path, monkeypatch):
    pytest.importorskip("resource")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    run = python("""
import resource, sys
from torch_eirc.cli import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
sys.exit(main(["compile"]))
""")
    (line,) = run.stderr.splitlines()
    assert run.returncode == 1 and str(tmp_path) in line and "NUMBA_CACHE_DIR" in line
