"""Time stamps continue as pandas' own calendars do."""

import numpy as np
import pandas as pd
import pytest

from torch_eirc.io.time._calendar import Calendar


@pytest.mark.parametrize(
    ("frequency", "step", "seasons"),
    [
        ("250ms", "0.25 seconds", [345_600, 2_419_200]),
        ("15min", "15 minutes", [96, 672]),
        ("h", "1 hour", [24, 168]),
        ("bh", "1 hour in working time", [8, 40]),
        ("D", "1 day", [7, 364]),
        ("B", "1 business day", [5]),
        ("W", "1 week", [52]),
        ("28D", "4 weeks", [13]),
        ("30D", "30 days", []),
        ("MS", "1 month", [12]),
        ("ME", "1 month", [12]),
        ("BME", "1 month", [12]),
        ("BMS", "1 month", [12]),
        ("QE", "3 months", [4]),
        ("YS", "1 year", []),
    ],
)
@pytest.mark.parametrize("holes", [[], [3, 17, 18]])
def test_gaps_and_future(frequency, step, seasons, holes):
    full = pd.date_range("2019-11-30", periods=90, freq=frequency)
    calendar = Calendar(full[:60].delete(holes))
    assert (calendar.step, calendar.seasons, calendar.absent) == (step, seasons, len(holes))
    assert list(calendar.stamps(np.arange(90))) == list(full)


def test_the_thirtieth_survives_february():
    calendar = Calendar(pd.to_datetime(["2022-12-30", "2023-01-30", "2023-02-28"]))
    assert calendar.stamps(np.array([3]))[0] == pd.Timestamp("2023-03-30")


def test_the_time_zone_is_kept():
    full = pd.date_range("2020-01-01", periods=20, freq="MS", tz="Etc/GMT-9")
    assert list(Calendar(full[:9]).stamps(np.arange(20))) == list(full)


def test_numbers_with_rounding_and_a_gap():
    calendar = Calendar(pd.Index(np.delete(np.round(1990 + np.arange(40) / 12, 3), 7)))
    assert calendar.absent == 1
    np.testing.assert_allclose(calendar.stamps(np.array([7, 41])), [1990.583, 1993.417], atol=1e-3)


def test_uneven_stamps_count_as_consecutive():
    calendar = Calendar(pd.Index([0, 10, 14, 24, 41, 51]))
    assert not calendar.regular
    assert list(calendar.stamps(np.arange(8))) == [0, 10, 14, 24, 41, 51, 61, 71]


def on_days(*days, roll=0):
    """Those days of each month, or its last. A weekend's move `roll` days at a time."""
    dates = []
    for month in pd.date_range("2019-03", periods=90, freq="MS"):
        for day in days:
            dates.append(month.replace(day=min(day, month.days_in_month)))
            while roll and dates[-1].day_of_week > 4:
                dates[-1] += pd.Timedelta(days=roll)
    return pd.DatetimeIndex(dates)


@pytest.mark.parametrize(
    ("full", "seasons"),
    [
        (on_days(1, 15), [2, 24]),
        (on_days(15, 30), [2, 24]),
        (on_days(5, 10), [2, 24]),
        (on_days(10, 20, 31), [3, 36]),
        (on_days(1, 8, 15, 22), [4, 48]),
        (on_days(1, 2, 3), [3, 36]),
        (on_days(15, 31, roll=-1), [2, 24]),
        (on_days(25, roll=-1), [12]),
        (on_days(1, roll=-1), [12]),
        (on_days(31) - pd.Timedelta(days=2), [12]),
        (pd.date_range("2019", periods=90, freq="WOM-2TUE"), [12]),
        (pd.date_range("2019", periods=270, freq="WOM-3FRI")[::3], [4]),
        (pd.bdate_range("2019", periods=90, freq="C", weekmask="Mon Thu"), [2]),
    ],
)
@pytest.mark.parametrize("holes", [[], [3, 17]])
def test_certain_days_of_the_month_or_week(full, seasons, holes):
    calendar = Calendar(full[:40].delete(holes))
    assert (calendar.seasons, calendar.absent, calendar.guessed) == (seasons, len(holes), False)
    assert list(calendar.stamps(np.arange(90))) == list(full[:90])


def test_two_short_days_of_business_hours():
    full = pd.date_range("2024-03-05 13:00", periods=40, freq="bh")
    assert list(Calendar(full[:9]).future(31)) == list(full[9:])
