"""`auto_fit` on a few cycles of a series with little noise."""

import numpy as np
import pytest
import torch
from scipy.integrate import odeint

from torch_eirc import ReservoirComputer, auto_fit
from torch_eirc._inputs._batch import as_batch
from torch_eirc.auto.fit._candidates import Settings
from torch_eirc.auto.fit._consensus import _entries
from torch_eirc.auto.fit._data import View, read_rows
from torch_eirc.auto.fit._fit import _assemble


def lorenz(steps):
    def slope(v, _):
        return 10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]

    return odeint(slope, (1, 1, 20), 0.08 * np.arange(steps + 50), rtol=1e-11, atol=1e-11)[50:]


def test_one_wing_of_a_symmetric_attractor_teaches_the_other(tmp_path):
    series = lorenz(170)[:, 0]
    auto_fit(series[:160], hidden_size=100, seed=0).save(tmp_path / "model.pt")
    model = ReservoirComputer.load(tmp_path / "model.pt")
    assert model.report.target_spread == 0 and model.report.candidates > 14
    for sign in (1, -1):
        forecast = model.forecast(sign * series[:160], 10)[:, 0]
        np.testing.assert_allclose(forecast, sign * series[160:], atol=0.05 * series.std())


@pytest.mark.parametrize("centred", [True, False])
def test_a_vote_is_the_forecast_of_the_finished_model(centred):
    series = lorenz(100)
    view = View(read_rows(as_batch("x", series), None, None), torch.zeros(3).bool(), False, centred)
    entry = _entries(view, Settings("random", 0.3, 0.3, 0.8, float(centred)), 60, 0)[0]
    forecast = _assemble(entry.trial, view, 1, 0).forecast(series, 5).numpy()
    fitted = series[1 + view.rows.washout :]
    expected = (forecast - fitted.mean(0)) / fitted.std(0)
    np.testing.assert_allclose(entry.forecast[:5], expected, atol=1e-6)


def test_noise_keeps_the_quick_search():
    noise = np.random.default_rng(0).normal(size=150)
    assert auto_fit(noise, hidden_size=20, seed=0).report.candidates <= 14
