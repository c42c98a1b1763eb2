"""One step through `torch.onnx.export`, carried on in ONNX Runtime."""

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer

from torch_eirc import (
    EIReservoirLayer,
    EIReservoirLSTM,
    EIReservoirRNN,
    ReservoirComputer,
    RidgeReadout,
    auto_fit,
)

onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.fixture
def exported(tmp_path):
    def export(model, x, state, **options):
        path = tmp_path / "step.onnx"
        torch.onnx.export(model.eval(), (x, state), path, dynamo=True, verbose=False, **options)
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        names = [entry.name for entry in session.get_inputs()]
        return lambda *values: session.run(None, dict(zip(names, values, strict=True)))

    return export


def carried(step, inputs, state):
    outputs, state = [], state.numpy()
    for x in inputs.split(1, -2):
        output, state = step(x.contiguous().numpy(), state)
        outputs.append(output)
    return np.concatenate(outputs, -2), state


@pytest.mark.parametrize("options", [{}, {"size": 300, "degree": 3, "wiring": "shifted"}])
def test_a_layer_with_a_dense_or_a_sparse_product(exported, options):
    layer, x = varied_layer(**options), rand(20, 2)
    state = rand(layer.hidden_size)
    results = carried(exported(layer, x[:1], state), x, state)
    for actual, expected in zip(results, Equations(layer).run(x, state), strict=True):
        close(actual, expected)


def test_a_steepness_that_float32_cannot_hold(exported):
    layer, x, state = varied_layer(), rand(20, 2), rand(37)
    layer.steepness = 7.3
    rates, _ = carried(exported(layer, x[:1], state), x, state)
    close(rates, Equations(layer).run(x, state)[0], 1e-12)


@pytest.mark.parametrize("kind", [EIReservoirRNN, EIReservoirLSTM])
def test_a_recurrent_module_keeps_its_constants_in_float64(exported, kind):
    module, x = kind(3, 8, seed=0, dtype=torch.float64), rand(1, 4, 3)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        state = module(x)[1]
        expected = module(x, state)[0]
    output, *_ = exported(module, x, state)(x.numpy(), *(part.numpy() for part in state))
    close(output, expected, 1e-10)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="it fails on `baddbmm` with a dynamic axis")
def test_a_float32_computer_on_any_batch(exported):
    layer, x = EIReservoirLayer(1, 60, input_spread=1, seed=0), torch.rand(5, 100, 1)
    layer.design(0.5)
    model = ReservoirComputer(layer, RidgeReadout(60, 1, 1e-3)).fit(x, x.roll(2, 1), washout=5)
    state, batch = model.last_state, {0: torch.export.Dim("batch")}
    step = exported(model, x[:2, :1], state[:2], dynamic_shapes=(batch, batch))
    for actual, expected in zip(carried(step, x, state), model(x, state), strict=True):
        close(actual, expected, 1e-4)


def test_a_model_from_auto_fit_works_in_raw_units(exported):
    time = torch.arange(400.0, dtype=torch.float64)[:, None]
    series = 500 + time + 5 * torch.sin(time / 3)
    model = auto_fit(series[:300], hidden_size=30, seed=0)
    assert model.report.differenced
    step = exported(model, series[:1], model.last_state)
    outputs, _ = carried(step, series[299:], model.last_state)
    close(outputs, model.predict(series[299:], model.last_state), 1e-8)


def test_the_recurrent_module(exported):
    rnn, x = EIReservoirRNN(3, 8, seed=0), torch.randn(6, 4, 3)
    with torch.no_grad():
        state, expected = rnn(x[:1])[1], rnn(x)[0]
    step, state = exported(rnn, x[:1], state), [part.numpy() for part in state]
    for t in range(1, 6):
        output, *state = step(x[t : t + 1].numpy(), *state)
        close(output[0], expected[t], 1e-5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_the_lstm_refuses_an_exporter_that_would_fix_its_length(tmp_path):
    with pytest.raises(NotImplementedError, match=r"EIReservoirLSTM.*dynamo=True"):
        torch.onnx.export(
            EIReservoirLSTM(3, 4), (torch.rand(5, 2, 3),), tmp_path / "x", dynamo=False
        )


@pytest.mark.skipif(torch.__version__ < "2.9", reason="the exporter cannot keep a loop")
@pytest.mark.parametrize("both", [False, True])
def test_the_lstm_at_any_length(exported, both):
    lstm = EIReservoirLSTM(3, 12, 2 - both, batch_first=both, bidirectional=both, seed=0)
    state, free = torch.randn(2, 2, 4, 12), {int(both): torch.export.Dim("steps")}
    example = torch.randn(7, 4, 3).transpose(0, int(both)).contiguous()
    run = exported(lstm, example, tuple(state.clone()), dynamic_shapes=(free, ({}, {})))
    for steps in (1, 30):
        x = torch.randn(steps, 4, 3).transpose(0, int(both)).contiguous()
        output, last = lstm(x, state)
        for actual, expected in zip(run(x.numpy(), *state.numpy()), (output, *last), strict=True):
            close(actual, expected, 1e-5)
