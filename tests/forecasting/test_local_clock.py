"""Daily seasons through changes of the clocks."""

import numpy as np
import pandas as pd
import pytest
from forecasting_helpers import noise

from torch_eirc import forecast, read_series
from torch_eirc.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def load(end, zone="Europe/Berlin", step="h", follows=None, days=14):
    """A load that is high from 08:00 to 18:00 up to `end`, and its two next days without noise."""
    end = pd.Timestamp(end, tz=zone)
    day = pd.Timedelta(hours=24)
    stamps = pd.DatetimeIndex(pd.date_range(end - days * day, end + 2 * day, freq=step), freq=None)
    hours = stamps.tz_convert(follows or zone).hour
    clean = pd.Series(np.where((hours >= 8) & (hours < 18), 100.0, 20.0), stamps)
    return (clean + noise(len(clean)))[:end], clean[clean.index > end]


@pytest.mark.parametrize(
    "options",
    [
        {"end": "2024-03-30 23:00"},
        {"end": "2024-04-01 12:00"},
        {"end": "2024-10-26 12:00"},
        {"end": "2024-10-27 00:00+00:00"},  # the first of the two 02:00s
        {"end": "2024-11-03 05:00", "zone": "America/New_York", "step": "30min", "days": 6},
        {"end": "2024-04-03 12:00", "follows": "UTC"},
    ],
    ids=str,
)
def test_a_season_keeps_to_the_clock_that_it_follows(options):
    history, truth = load(**options)
    table = forecast(history, len(truth))
    assert list(table.index) == list(truth.index)
    np.testing.assert_allclose(table["forecast"], truth, atol=4)


def test_offsets_in_text_tell_the_local_clock(tmp_path):
    history, truth = load("2024-03-31 05:00")
    path, out = tmp_path / "load.csv", tmp_path / "out.csv"
    history.to_csv(path, index_label="time", header=["load"])
    assert main(["forecast", str(path), "--horizon=48", f"--out={out}"]) == 0
    np.testing.assert_allclose(pd.read_csv(out)["load"], truth, atol=4)
    for data in (pd.read_csv(path), read_series(path)):
        np.testing.assert_allclose(forecast(data, 48)["forecast"], truth, atol=4)


@pytest.mark.parametrize(("step", "count"), [("bh", 60), ("6h", 130)])
def test_stamps_at_certain_times_of_day_keep_them(step, count):
    stamps = pd.date_range("2024-03-15", periods=count + 900, freq=step)
    stamps = stamps.tz_localize("Europe/Berlin")
    table = forecast(pd.Series(noise(count), stamps[:count]), 900)
    assert list(table.index) == list(stamps[count:])
