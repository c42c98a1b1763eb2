import os
from collections import Counter

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores; spinning thread pools would only fight over them.
    torch.set_num_threads(1)
    os.environ.setdefault("OMP_NUM_THREADS", "1")

if not torch.cuda.is_available():
    # Triton reads this when it is first imported, and then runs kernels on CPU tensors.
    os.environ.setdefault("TRITON_INTERPRET", "1")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    return request.param


@pytest.fixture
def threads():
    """`torch.set_num_threads`, undone after the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def triton_device():
    """Where `backend="triton"` runs: a GPU, or else the CPU under Triton's interpreter.

    Skips if it can do neither. Falling back to another back end is an error during the test.
    """
    from torch_eirc.kernels.gpu._choice import obstacle_on, without_fallback

    device = torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device
    if obstacle := obstacle_on(device):
        pytest.skip(obstacle)
    with without_fallback():
        yield device


@pytest.fixture
def launches(monkeypatch):
    """Counts Triton launches by kernel name, leaving out those of a kernel's first trial."""
    from torch_eirc.kernels.gpu import _choice, _launch

    counts, launch, trial = Counter(), _launch.launch, _choice._fault

    def counted(kernel, *arguments, **constants):
        counts[kernel.fn.__name__] += 1
        launch(kernel, *arguments, **constants)

    def uncounted(*arguments):
        before = counts.copy()
        try:
            return trial(*arguments)
        finally:
            counts.clear()
            counts.update(before)

    monkeypatch.setattr(_launch, "launch", counted)
    monkeypatch.setattr(_choice, "_fault", uncounted)
    return counts
