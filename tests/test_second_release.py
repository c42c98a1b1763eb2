"""Seeds, pickles and exported graphs of the second release still give their answers.

`formats/v2_modules` was written by commit c1747eb, which ran the functions of `SEEDED` and `USES`.
Never regenerate it. `test_released.py` checks its signatures.
"""

import functools
import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from equations import close
from test_formats import SERIES

import torch_eirc as eirc
from torch_eirc.estimators import EIReservoirRegressor

FOLDER = Path(__file__).parent / "formats" / "v2_modules"
PITCH = np.linspace(0.2, 1.0, 24)
WAVES, LABELS = np.sin(np.outer(PITCH, np.arange(30))), np.where(PITCH < 0.6, "slow", "fast")
NOISY = SERIES + 0.05 * torch.from_numpy(np.random.default_rng(0).normal(size=(120, 1)))
BATCH = SERIES.view(6, 20, 1)


def same(name, values, tolerance=1e-7):
    close(flat(values), json.loads((FOLDER / "expected.json").read_text())[name], tolerance)


def flat(values):
    parts = values if isinstance(values, tuple) else [values]
    arrays = (part.detach() if torch.is_tensor(part) else part for part in parts)
    return np.concatenate([np.ravel(np.asarray(array, float)) for array in arrays])


def sequences(channels, count=6):
    return torch.arange(count * 20.0 * channels).double().sin().view(count, 20, channels)


def new_rnn(channels, **options):
    return eirc.EIReservoirRNN(channels, 4, batch_first=True, dtype=torch.float64, **options)


def outputs_and_gradients(rnn, count=6):
    inputs = sequences(rnn.input_size, count).requires_grad_()
    outputs, (_, potentials) = rnn(inputs)
    loss = outputs.sin().sum() + potentials.square().sum()
    grads = torch.autograd.grad(loss, [inputs, *rnn.parameters()])
    return outputs[0, -1], *(
        grad.flatten() @ torch.arange(grad.numel()).cos().double() for grad in grads
    )


def redrawn(module):
    for part in module.modules():
        if isinstance(part, eirc.EIReservoirRNN | eirc.EIReservoirLayer):
            part.reset_parameters()
    return module


def forecast_of(series):
    model = eirc.auto_fit(series, hidden_size=30, seed=0)
    return model.forecast(series, 3), np.log(model.report.ridge)


def forecast_of_many():
    table = pd.DataFrame({k: (k + NOISY[:, 0].roll(7 * k)).numpy() for k in range(3)})
    return eirc.forecast(table, 3)[["forecast", "lower", "upper"]].to_numpy()


# What to run, and the tolerance. With one sequence the RNN takes torch's operations.
SEEDED = {
    "rnn_few_inputs": (lambda: outputs_and_gradients(new_rnn(2, seed=3)), 1e-7),
    "rnn_many_inputs": (lambda: outputs_and_gradients(new_rnn(9, seed=3, neurons=80)), 1e-7),
    "rnn_one_sequence": (lambda: outputs_and_gradients(new_rnn(9, seed=3), 1), 1e-7),
    "rnn_stacked": (
        lambda: outputs_and_gradients(new_rnn(1, num_layers=2, bidirectional=True, seed=4)),
        1e-7,
    ),
    "shifted": (
        lambda: eirc.EIReservoirLayer(1, 30, wiring="shifted", seed=2).double()(SERIES)[1],
        1e-7,
    ),
    "auto_fit": (lambda: forecast_of(NOISY), 1e-6),
    "auto_fit_drifting": (lambda: forecast_of(NOISY + 0.05 * torch.arange(120)[:, None]), 1e-6),
    "auto_fit_targets": (
        lambda: eirc.auto_fit(NOISY, NOISY.roll(2, 0), hidden_size=30, seed=0).predict(NOISY)[-3:],
        1e-6,
    ),
    "auto_classify": (
        lambda: eirc.auto_classify(WAVES[::2], LABELS[::2], seed=0).predict_proba(WAVES[1::2]),
        1e-3,
    ),
    "regressor": (
        lambda: EIReservoirRegressor(random_state=0).fit(WAVES[::2], PITCH[::2]).predict(WAVES),
        1e-3,
    ),
}
FORECASTS = {
    "forecast": lambda: eirc.forecast(NOISY[:, 0].numpy(), 3).to_numpy(),
    "forecast_of_many": forecast_of_many,
}
# The released intervals were miscalibrated. These are the corrected ones, in millionths.
HALF_WIDTHS = {
    "forecast": [82319, 85561, 92886],
    "forecast_of_many": [82951, 83377, 87626, 119782, 116498, 131315, 93572, 91821, 97856],
}


def learned(stream):
    return tuple(stream.step(SERIES[t], SERIES[t + 1]) for t in range(100, 103))


def first_batch(data):
    return tuple(part[0, -2:] for part in next(iter(data.test_dataloader())))


def updated(metric):
    metric.update(BATCH, BATCH.roll(1, 0))
    return metric.compute()


# How each pickle is used. A redraw needs all of a wiring's attributes.
USES = {
    "rnn": lambda rnn: (*outputs_and_gradients(rnn), *outputs_and_gradients(redrawn(rnn), 1)),
    "hooked_layer": lambda layer: (layer(SERIES)[1], layer.local_balance()),
    "loaded_computer": lambda model: model.partial_fit(BATCH, BATCH, washout=2)[0][:, -1],
    "auto_fit": lambda model: (model.forecast(NOISY, 3), redrawn(model).layer.input_weight),
    "ensemble": lambda ensemble: ensemble.predict(SERIES[:3], ensemble.last_state)[0],
    "classifier": lambda model: model(BATCH),
    "auto_classifier": lambda model: (model(WAVES), redrawn(model)(WAVES[:2])),
    "sklearn_classifier": lambda model: (
        model.predict_proba(WAVES),
        model.predict(WAVES) == "fast",
    ),
    "sklearn_regressor": lambda model: model.predict(WAVES),
    "layer_stream": lambda stream: stream.step(SERIES[0]),
    "scaled_stream": lambda stream: stream.step(SERIES[0]),
    "learning_stream": learned,
    "module": lambda module: module.model.forecast(SERIES, 3),
    "classifier_module": lambda module: module(BATCH),
    "callback": lambda callback: (callback.steps, callback.max_steps),
    "series_data": first_batch,
    "series_samples": lambda samples: samples[0][0][-2:],
    "task_data": first_batch,
    "task_samples": lambda samples: samples.task.test.inputs[-2:],
    "memory_capacity": updated,
    "valid_time": updated,
    "design_report": lambda report: (report.floored, report.spectral_radius),
    "health_report": lambda report: (report.mean_rate, report.spectral_radius),
    "backtest": lambda backtest: backtest.intervals(0.5).width,
    "intervals": lambda intervals: intervals.width,
}


@functools.cache
def pickles():
    """Each object's own bytes, so that no test sees another's changes."""
    return pickle.loads(lzma.decompress((FOLDER / "pickles.xz").read_bytes()))


@pytest.mark.parametrize("name", SEEDED)
def test_a_seed_gives_the_released_result(name):
    run, tolerance = SEEDED[name]
    same(f"seeded_{name}", run(), tolerance)


@pytest.mark.parametrize("name", FORECASTS)
def test_point_forecasts_are_the_released_ones(name):
    now = FORECASTS[name]()
    then = np.reshape(json.loads((FOLDER / "expected.json").read_text())[f"seeded_{name}"], (-1, 3))
    close(now[:, 0], then[:, 0], 1e-5)
    close(now[:, 1:], then[:, :1] + np.outer(HALF_WIDTHS[name], [-1e-6, 1e-6]), 1e-5)


@pytest.mark.filterwarnings("ignore:.*outlasted the horizon")
@pytest.mark.parametrize("name", USES)
def test_a_pickle_loads_whole_and_pickles_again(name):
    loaded = pickle.loads(pickles()[name])
    again = pickle.loads(pickle.dumps(loaded))
    in_float32 = name in ("auto_classifier", "sklearn_classifier", "sklearn_regressor")
    for each in (loaded, again):
        same(name, USES[name](each), 1e-3 if in_float32 else 1e-7)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read a newer torch's program")
def test_the_exported_rnn(tmp_path):
    (tmp_path / "rnn.pt2").write_bytes(lzma.decompress((FOLDER / "rnn.pt2.xz").read_bytes()))
    same("exported_rnn", torch.export.load(tmp_path / "rnn.pt2").module()(sequences(2))[0][:, -1])
