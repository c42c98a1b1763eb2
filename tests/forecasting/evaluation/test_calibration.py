"""Intervals hold their level on short seasonal series, whatever stands before or beside them."""

import numpy as np
import pytest
from forecasting_helpers import noise
from scipy.stats import norm

from torch_eirc import forecast

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def seasonal(count, length, season, amplitude, horizon):
    """Series with noise of size 1, and the means of the values that follow them."""
    phases = 7 * noise(count, 1, seed=1)
    means = 50 + amplitude * np.sin(2 * np.pi * np.arange(length + horizon) / season + phases)
    return list(means[:, :length] + noise(count, length)), means[:, length:]


def chances(bounds, means):
    """The exact probability that each interval holds its value, (series, horizon)."""
    lower, upper = np.reshape(bounds, (*means.shape, 2)).transpose(2, 0, 1)
    return norm.cdf(upper - means) - norm.cdf(lower - means)


@pytest.mark.parametrize(
    ("length", "season", "amplitude"), [(24, 4, 3), (28, 7, 10), (48, 12, 5), (72, 12, 2)]
)
def test_a_batch_holds_its_level_at_every_length(length, season, amplitude):
    series, means = seasonal(120, length, season, amplitude, 12)
    held = chances(forecast(series, 12, season=season)[["lower", "upper"]], means)
    assert 0.76 < held.mean() < 0.84 and 0.76 < held[:, 0].mean() < 0.84


def test_single_series_hold_their_level():
    series, means = seasonal(100, 36, 12, 5, 12)
    held = chances([forecast(each, 12, season=12)[["lower", "upper"]] for each in series], means)
    assert 0.76 < held.mean() < 0.84 and 0.76 < held[:, 0].mean() < 0.84


STEPS = np.arange(48)


@pytest.mark.parametrize(
    "dead", [0 * STEPS, 0 * STEPS + 7, np.where(STEPS < 30, 20 + noise(48), 0), STEPS % 12]
)
def test_series_without_errors_leave_the_others_intervals(dead):
    series, means = seasonal(60, 48, 12, 5, 6)
    alone, beside = (
        chances(forecast(data, 6, season=12)[["lower", "upper"]][:360], means).mean()
        for data in (series, series + 120 * [dead])
    )
    assert beside == pytest.approx(alone, abs=0.02)


@pytest.mark.filterwarnings("ignore:.*marker for missing data")
@pytest.mark.parametrize(("flat", "count"), [(0, 24), (0, 2), (40, 24), (-3, 100)])
def test_a_flat_start_changes_nothing(flat, count):
    later = 100 + 5 * noise(12)
    table = forecast(np.r_[np.full(count, flat), later], 6)
    np.testing.assert_allclose(table, forecast(later, 6))
    assert table["upper"].between(100, 125).all()


@pytest.mark.parametrize(
    "start", [np.zeros(30), np.r_[np.zeros(20), 1, np.zeros(9)], np.abs(noise(30)) / 1000]
)
@pytest.mark.parametrize("count", [3, 12])
def test_one_jump_after_a_quiet_start_keeps_the_scale(start, count):
    table = forecast(np.r_[start, 100 + 5 * noise(count)], 6, season=1)
    assert table["upper"].max() < 400


def test_a_start_that_recurs_is_kept():
    year = np.r_[np.zeros(8), 50, 90, 80, 40]
    table = forecast(np.tile(year, 2), 12, season=12)
    np.testing.assert_allclose(table["forecast"], year, atol=2)
