"""`forecast`, as a user calls it."""

import numpy as np
import pandas as pd
import pytest
import torch
from forecasting_helpers import MONTHS, A, B, both, noise, sales
from pandas.testing import assert_frame_equal
from tqdm import tqdm

from torch_eirc import forecast
from torch_eirc.forecasting import _pipeline
from torch_eirc.forecasting._forecast import COLUMNS, forecast_table
from torch_eirc.forecasting._pipeline import Forecaster

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def test_a_growing_season_is_found_and_continued():
    table = forecast(A, 18)
    assert list(table) == ["forecast", "lower", "upper"]
    assert list(table.index) == list(range(60, 78))
    np.testing.assert_allclose(table["forecast"], sales(np.arange(60, 78)), rtol=0.04)
    assert table["forecast"].between(table["lower"], table["upper"], "neither").all()
    assert sum(table.attrs["parts"].values()) == pytest.approx(1)
    assert np.abs(forecast(A, 18, season=1)["forecast"] - sales(np.arange(60, 78))).max() > 50


@pytest.mark.parametrize(
    ("values", "expected", "tolerance"),
    [
        (np.arange(8), [8, 9, 10], 0.05),
        (-3.0 * np.arange(9), [-27, -30, -33], 0.1),
        (np.full(200, 0.1), [0.1] * 3, 0),
        (np.zeros(8), [0] * 3, 0),
        (np.tile([1, 5, 2, 9], 6), [1, 5, 2], 0.01),
        (np.r_[noise(30), 20 + noise(6)], [20] * 3, 3),
        (np.r_[50 + noise(20), 1e9, 50 + noise(20)], [50] * 3, 2),
        (np.arange(20.0)[::-1], [0] * 3, 0.01),  # it has never been negative
    ],
)
def test_plain_cases(values, expected, tolerance):
    np.testing.assert_allclose(forecast(values, 3)["forecast"], expected, 0, tolerance)


@pytest.mark.parametrize("factor", [1e-200, 3.7, 1e200])
def test_units_do_not_matter(factor):
    np.testing.assert_allclose(forecast(factor * A, 5) / factor, forecast(A, 5), rtol=1e-6)


def test_the_seed_alone_draws_the_reservoirs():
    state = torch.get_rng_state()
    assert_frame_equal(
        forecast(B, 4, seed=1), forecast(torch.tensor(B), 4, seed=1), check_exact=True
    )
    assert not forecast(B, 4, seed=2).equals(forecast(B, 4, seed=1))
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("seed", range(25))
def test_any_series_gets_a_finite_ordered_forecast(seed):
    draw = np.random.default_rng(seed)
    count, horizon = draw.choice([12, 13, 30, 130]), draw.choice([1, 7, 300])
    kinds = [
        draw.standard_cauchy(count).cumsum(),
        draw.poisson(0.15, count),
        np.exp(8 * draw.normal(size=count)),
        np.repeat(draw.normal(size=2), [count - 1, 1]),
        1e9 + draw.normal(size=count) / 1e3,
    ]
    values = kinds[seed % 5].astype(float)
    values[draw.choice(count, count // 4, replace=False)] = np.nan
    with pytest.warns(UserWarning):  # of the gaps
        table = forecast(values, horizon, season=draw.choice([None, 2, 7, 9.5]))
    assert len(table) == horizon and np.isfinite(table.to_numpy()).all()
    assert table["forecast"].between(table["lower"], table["upper"]).all()
    assert table["lower"].min() >= 0 or np.nanmin(values) < 0


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_intervals_hold_their_level(level):
    series = noise(200, 66).cumsum(1) + noise(200, 66, seed=1)
    table = forecast(list(series[:, :60]), 6, season=1, level=level)
    held = pd.Series(series[:, 60:].ravel()).between(table["lower"], table["upper"])
    assert held.mean() == pytest.approx(level, abs=0.045)


def test_a_shared_readout_learns_what_single_series_cannot():
    steps = noise(150, 43)
    series = 50 + (steps[:, 2:] + np.abs(steps[:, 1:-1]) - 0.8 * steps[:, :-2]).cumsum(1)

    def error(reservoirs):
        table = forecast_table(
            Forecaster((1,), reservoirs=reservoirs), list(series[:, :40]), 1, 0.8
        )
        return np.abs(table["forecast"] - series[:, 40]).mean()

    assert error(True) < 0.92 * error(False)


def test_chaos_goes_to_a_closed_loop():
    values = [0.3]
    for _ in range(303):
        values.append(3.9 * values[-1] * (1 - values[-1]))
    table = forecast_table(Forecaster(hidden_size=50), values[:300], 4, 0.8)
    np.testing.assert_allclose(table["forecast"], values[300:], atol=0.01)
    assert table.attrs["parts"]["closed-loop reservoir"] > 0.9
    assert (table["upper"] - table["lower"]).iloc[0] < 0.02


def test_a_very_long_series_with_gaps():
    values = 10 + np.sin(np.arange(7012) * np.pi / 3) + noise(7012) / 10
    given = np.where(noise(7000, seed=1) > 1, np.nan, values[:7000])
    given[-1] = values[6999]
    with pytest.warns(UserWarning, match="steps have no value"):
        np.testing.assert_allclose(forecast(given, 12)["forecast"], values[7000:], atol=0.4)


def test_a_wild_series_barely_moves_the_others():
    wild = np.exp(100 * noise(60, seed=5)) * np.sign(noise(60, seed=6))
    table = forecast([A, B, wild], 3, season=12)[COLUMNS].to_numpy()[:6]
    assert (np.abs(table - both()) < 0.15 * (both()[:, 2:] - both()[:, 1:2])).all()


def test_batches_keep_the_order_and_fill_the_bar(monkeypatch):
    bars = []
    monkeypatch.setattr(_pipeline, "_MOST_CELLS", 10_000)
    monkeypatch.setattr(
        _pipeline, "tqdm", lambda **named: bars.append(tqdm(**named, disable=False)) or bars[0]
    )
    yearly = pd.date_range("1950", periods=60, freq="YS")
    data = {k: pd.Series(B + 100 * k, MONTHS[:60] if k % 3 else yearly) for k in range(9)}
    forecaster = Forecaster()
    table = forecast_table(forecaster, data, 1, 0.8)
    np.testing.assert_allclose(table["forecast"], B[-1] + 100 * np.arange(9), atol=1)
    assert len(forecaster.learned.readouts) > 2 and bars[0].n == bars[0].total == 18


def test_a_season_that_others_show_is_given_to_all():
    forecaster = Forecaster()
    forecast_table(forecaster, [A, 2 * A, A[5:], B], 1, 0.8)
    assert {seasons for seasons, _ in forecaster.learned.series.values()} == {(12,)}
