"""Each reason not to use Triton gives the right answer, and at most one warning."""

import sys
import types
import warnings

import pytest
import torch
from equations import Equations, close, rand, varied_layer

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc.kernels import _backends
from torch_eirc.kernels.gpu import _choice, _launch

DEVICE = torch.empty(0, device="cuda" if torch.cuda.is_available() else "cpu").device


@pytest.fixture(autouse=True)
def fresh_process(monkeypatch):
    """Nothing tried or said yet, and "auto" takes this device for a GPU."""
    monkeypatch.setattr(_backends, "_TRITON_DEVICES", (DEVICE.type,))
    monkeypatch.setattr(
        "torch_eirc.nn.layer._layer.fast_path_run", lambda *_: None
    )  # for CPUs alone
    monkeypatch.setattr(_choice, "_verdicts", {})
    monkeypatch.setattr(_choice, "_warned", set())
    _choice.obstacle_on.cache_clear()
    yield
    _choice.obstacle_on.cache_clear()


@pytest.fixture
def working_triton():
    if obstacle := _choice.obstacle_on(DEVICE):
        pytest.skip(obstacle)


@pytest.fixture
def trials(monkeypatch):
    tried, trial = [], _choice.self_test_error

    def noted(loops, loop, variant, device):
        tried.append((loop, *variant))
        return trial(loops, loop, variant, device)

    monkeypatch.setattr(_choice, "self_test_error", noted)
    return tried


def warnings_of_right_answers(backend="auto", **options):
    """Run twice and adapt, checking the results."""
    layer, inputs = varied_layer(backend, **options), rand(2, 2)
    expected = Equations(layer)
    layer.to(DEVICE)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            close(layer(inputs.to(DEVICE))[0], expected.run(inputs)[0])
        close(layer.adapt(inputs.to(DEVICE)), expected.adapt([inputs])[0])
    caught = [warning for warning in caught if "Triton back end" in str(warning.message)]
    assert all(warning.filename == __file__ for warning in caught)
    return [str(warning.message) for warning in caught]


def test_auto_tries_each_variant_once_and_then_uses_it(working_triton, launches, trials):
    generator = torch.get_rng_state()
    varied_layer(device=DEVICE)(torch.zeros(1, 2, dtype=torch.float64, device=DEVICE))
    assert torch.equal(torch.get_rng_state(), generator)
    assert warnings_of_right_answers() == warnings_of_right_answers(size=100) == []
    assert trials == [("run", torch.float64, 128), ("adapt", torch.float64, 128)]
    assert launches == {"run_steps": 5, "adapt_steps": 2}

    varied_layer(size=129, device=DEVICE)(rand(1, 2).to(DEVICE))
    EIReservoirLayer(1, 20, device=DEVICE)(torch.rand(1, 1, device=DEVICE))
    assert trials[2:] == [("run", torch.float64, 256), ("run", torch.float32, 128)]


@pytest.mark.parametrize("name", ["auto", "triton"])
def test_a_missing_triton(name, monkeypatch, launches):
    monkeypatch.setitem(sys.modules, "triton", None)
    (message,) = warnings_of_right_answers(name)
    assert "Triton cannot be imported" in message
    assert not launches


def test_an_old_triton(monkeypatch, launches):
    monkeypatch.setitem(sys.modules, "triton", types.SimpleNamespace(__version__="3.2.0+git1"))
    (message,) = warnings_of_right_answers()
    assert "needs Triton 3.4, and this is 3.2.0+git1" in message
    assert not launches


def test_a_failed_compile(working_triton, monkeypatch, trials):
    def fail(*_):
        raise RuntimeError("at 3:4:\nFailed to find C compiler")

    monkeypatch.setattr(_launch.Launcher, "__call__", fail)
    (message,) = warnings_of_right_answers()
    assert "RuntimeError: Failed to find C compiler" in message
    assert len(trials) == 2


@pytest.mark.parametrize("error", [1e-8, torch.nan])
def test_a_mismatch_rules_out_that_kernel_alone(working_triton, error, monkeypatch, launches):
    launch = _launch.Launcher.__call__

    def faulty(self, kernel, programs, state, *rest):
        launch(self, kernel, programs, state, *rest)
        if kernel.fn.__name__ == "adapt_steps":
            state[-1, -1, -1] += error

    monkeypatch.setattr(_launch.Launcher, "__call__", faulty)
    (message,) = warnings_of_right_answers()
    assert "adapt kernel for 128 neurons in torch.float64 differs" in message
    assert f"by {error:.2g}." in message
    assert launches == {"run_steps": 2}


def test_too_many_neurons_matter_only_to_those_who_asked(launches):
    size = _launch.LARGEST_BLOCK + 1
    assert warnings_of_right_answers("auto", size=size, degree=2) == []
    (message,) = warnings_of_right_answers("triton", size=size, degree=2)
    assert "at most 4,096 neurons" in message
    assert not launches


def test_auto_leaves_many_links_to_torch(working_triton, monkeypatch, launches):
    monkeypatch.setattr(_choice, "_MOST_LINKS_FOR_AUTO", 100)
    assert warnings_of_right_answers("auto") == []
    assert not launches
    assert warnings_of_right_answers("triton") == []
    assert launches


def test_no_trial_while_a_cuda_graph_is_captured(working_triton, monkeypatch, trials):
    with monkeypatch.context() as patch:
        patch.setattr(_choice, "is_capturing", lambda device: True)
        (message,) = warnings_of_right_answers()
    assert "before capturing" in message
    assert not trials
    assert warnings_of_right_answers() == []
    assert trials


def test_running_out_of_memory_is_not_held_against_a_kernel(working_triton, monkeypatch, launches):
    def exhausted(*_):
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(_launch.Launcher, "__call__", exhausted)
        warnings_of_right_answers()
    assert warnings_of_right_answers() == []
    assert launches


def test_a_model_saved_for_triton_answers_on_a_cpu(monkeypatch, tmp_path):
    layer, inputs = varied_layer("torch"), rand(60, 2)
    model = ReservoirComputer(layer, RidgeReadout(37, 2, 1e-2, dtype=torch.float64))
    expected = model.fit(inputs, inputs)(inputs)[0]
    layer.backend = "triton"
    model.save(tmp_path / "model.pt")

    compiling = types.SimpleNamespace(runtime=types.SimpleNamespace(interpret=False))
    triton = types.SimpleNamespace(__version__="3.10.0", knobs=compiling)
    monkeypatch.setitem(sys.modules, "triton", triton)
    _choice.obstacle_on.cache_clear()
    with pytest.warns(RuntimeWarning, match="runs on CUDA, not on cpu"):
        close(ReservoirComputer.load(tmp_path / "model.pt")(inputs)[0], expected)
