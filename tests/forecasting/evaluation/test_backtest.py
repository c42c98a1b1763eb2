"""Backtests against plain loops, and intervals against known distributions."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout
from torch_eirc.experiments import backtest, forecast_intervals
from torch_eirc.forecasting.methods._seasons import best_season


def waves(steps, channels=1):
    time = np.arange(steps)[:, None] + 3 * np.arange(channels)
    noise = np.random.default_rng(0).normal(0, 0.02, time.shape)
    return 0.5 + 0.4 * np.sin(2 * np.pi * time / 12) + noise


def fitted(series):
    channels, options = series.shape[1], {"dtype": torch.float64}
    layer = EIReservoirLayer(channels, 40, seed=0, **options)
    model = ReservoirComputer(layer, RidgeReadout(40, channels, 1e-5, **options))
    return model.fit(series[:-1], series[1:], washout=20)


def test_errors_equal_forecasts_made_one_by_one():
    series = waves(260, 2)
    model = fitted(series[:200])
    result = backtest(model, series, 15, 200, season=12, forecasts=10)
    assert result.starts.tolist() == list(range(200, 260, 7))  # 6 would lock onto the season
    for row, start in enumerate(result.starts):
        history, truth = series[:start], series[start : start + 15]
        expected = {
            "reservoir": model.forecast(history, 15).numpy(),
            "persistence": history[[-1] * 15],
            "seasonal naive": np.tile(history[-12:], (2, 1)),
        }
        for name, forecast in expected.items():
            errors = result.errors[name][row]
            np.testing.assert_allclose(
                errors[: len(truth)], forecast[: len(truth)] - truth, atol=1e-9
            )
            assert np.isnan(errors[len(truth) :]).all()
    scores = result.mean_absolute_error(0)
    steps = series[result.starts] - series[result.starts - 1]
    assert scores["persistence"] == pytest.approx(np.abs(steps).mean())
    assert scores["reservoir"] < scores["persistence"] / 2


def test_the_future_never_reaches_a_forecast_even_through_a_gap():
    series = waves(260)[:, 0]
    model = fitted(series[:200, None])
    model.layer.register_adaptation_hook()
    series[220:225] = np.nan
    changed = np.where(np.arange(260) >= 225, series + 1, series)
    first, second = (backtest(model, each, 10, 200, season=12) for each in (series, changed))
    for name in first.errors:
        assert np.isnan(first.errors[name][21:26]).all()
        shift = (second.errors[name] - first.errors[name])[:21]
        late = first.starts[:21, None] + np.arange(10) >= 225
        np.testing.assert_allclose(shift[late], -1)
    assert model.training


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"start": 95}, "start \\+ horizon"),
        ({"season": 81}, "season"),
        ({"series": np.full(100, np.inf)}, "infinity"),
        ({"series": np.r_[np.ones(80), np.full(20, np.nan)]}, "only gaps"),
    ],
)
def test_backtest_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        backtest(
            fitted(waves(80)), **{"series": waves(100), "horizon": 10, "start": 80} | arguments
        )


def test_seasons_are_found_only_where_there_are_some():
    noise = np.random.default_rng(0).normal(size=600)
    cycle = np.sin(2 * np.pi * np.arange(600) / 37) + 0.02 * np.arange(600)
    assert best_season(cycle + 0.1 * noise, 20, known=[7]) == 37
    assert best_season(noise, 20) is None
    assert best_season(noise.cumsum(), 20, known=[5, 400]) == 5


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95])
def test_widths_and_coverage_of_gaussian_errors(level):
    scale = np.sqrt(np.arange(1, 7))[:, None] * [1, 10]
    errors = np.random.default_rng(0).normal(size=(3000, 6, 2)) * scale
    errors[::7, 2] = np.nan
    intervals = forecast_intervals(torch.tensor(errors), level)
    np.testing.assert_allclose(intervals.width, norm.ppf(0.5 + level / 2) * scale, rtol=0.07)
    assert intervals.coverage == pytest.approx(level, abs=0.015)
    assert intervals.checked == np.isfinite(errors[1500:]).sum()


def test_coverage_is_measured_on_errors_that_did_not_set_the_widths():
    assert forecast_intervals(np.arange(100.0)[:, None]).coverage == 0  # each a new record
    # Ten steps ahead, only the first of the ten earlier forecasts has come due.
    errors = np.full((20, 10), np.nan)
    errors[:11, -1] = 1
    assert forecast_intervals(errors, stride=1).checked == 0
    assert forecast_intervals(errors, stride=10).checked == 1


def test_too_few_errors_give_no_width_and_a_divergence_is_a_miss():
    assert np.isnan(forecast_intervals(np.ones((18, 1)), 0.95).width).all()
    assert forecast_intervals(np.ones((19, 1)), 0.95).width.tolist() == [1]
    assert forecast_intervals(np.r_[np.ones(39), np.inf][:, None]).coverage == 19 / 20
    with pytest.raises(ValueError, match="level"):
        forecast_intervals(np.ones((9, 2)), 80)
    with pytest.raises(ValueError, match="errors"):
        forecast_intervals(np.ones(9))
