"""The forms of data that `forecast` takes, and what it says about them."""

import numpy as np
import pandas as pd
import pytest
from forecasting_helpers import LONG, MONTHS, A, B, both, noise
from pandas.testing import assert_index_equal

from torch_eirc import forecast
from torch_eirc.forecasting._forecast import COLUMNS
from torch_eirc.forecasting.tables import _log
from torch_eirc.forecasting.tables._frames import collect
from torch_eirc.forecasting.tables._log import Log

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("freq", ["MS", "ME", "QE", "YS", "W", "B", "D", "h", "15min", "BME"])
def test_dates_continue(freq):
    stamps = pd.date_range("2020", periods=23, freq=freq, unit="ns", name="when")
    table = forecast(pd.Series(B[:20], stamps[:20]).sample(frac=1, random_state=0), 3)
    assert_index_equal(table.index, pd.DatetimeIndex(stamps[20:], freq=None))
    np.testing.assert_allclose(table["forecast"], B[19], atol=1)


@pytest.mark.parametrize(
    "stamps",
    [
        pd.period_range("2020", periods=23, freq="Q-MAR"),
        pd.DatetimeIndex(pd.date_range("2024-03-11", periods=23, tz="Europe/Berlin"), freq=None),
        pd.date_range("2024-03-30 06:00", periods=23, freq="h", tz="Europe/Berlin"),
        pd.bdate_range("2024-11-26", periods=23, freq="C", holidays=["2024-12-25"]),
        pd.to_timedelta(range(23), "h"),
        pd.Index(range(1900, 2015, 5)),
        pd.Index(np.arange(23) / 4, name="t"),
    ],
    ids=lambda stamps: str(stamps.dtype),
)
def test_other_stamps_continue(stamps):
    table = forecast(pd.Series(B[:20], stamps[:20]), 3)
    assert list(table.index) == list(stamps[20:]) and table.index.dtype == stamps.dtype


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"ds": MONTHS[:60], "y": A}),
        pd.DataFrame({"Month": MONTHS[:60].strftime("%b %Y"), "sales": A})[::-1],
        pd.DataFrame({"year": MONTHS[:60].year, "month": MONTHS[:60].month, "sales": A}),
        pd.DataFrame({"date": MONTHS[:60].strftime("%Y%m%d").astype(int), "sales": A}),
        pd.Series(A, MONTHS[:60].strftime("%Y-%m-%d")),
        pd.Series(A, MONTHS[:60].date, dtype="Float64"),
        pd.Series(A, pd.Index(MONTHS[:60].date, "date32[pyarrow]")),
        pd.DataFrame({"ds": MONTHS[:60], "y": A}).convert_dtypes(dtype_backend="pyarrow"),
    ],
)
def test_one_series_in_many_forms(data):
    table = forecast(data, 3)
    assert list(table.index) == list(MONTHS[60:])
    np.testing.assert_allclose(table, forecast(A, 3, season=12))


@pytest.mark.parametrize(
    ("data", "names", "ids"),
    [
        (LONG, ["unique_id", "ds"], ["a", "b"]),
        (LONG.sort_values("ds", ascending=False, kind="stable"), ["unique_id", "ds"], ["a", "b"]),
        (LONG.astype({"unique_id": "category", "ds": str}), ["unique_id", "ds"], ["a", "b"]),
        (LONG.set_index(["unique_id", "ds"])["y"], ["unique_id", "ds"], ["a", "b"]),
        (LONG.set_index("unique_id"), ["unique_id", "ds"], ["a", "b"]),
        (LONG.set_axis(["shop", "day", "sold"], axis=1), ["shop", "day"], ["a", "b"]),
        (pd.DataFrame({"k": np.repeat([7, 9], 60), "x": LONG.ds, "v": LONG.y}), ["k", "x"], [7, 9]),
        (pd.DataFrame({"store_1": A, "T": B}, MONTHS[:60]), ["series", "time"], ["store_1", "T"]),
        (pd.DataFrame({"date": MONTHS[:60], "x": A, "y": B}), ["series", "date"], ["x", "y"]),
        (dict(pd.DataFrame({1: A, 2: B}, MONTHS[:60])), ["series", "time"], [1, 2]),
    ],
)
def test_several_series_in_many_forms(data, names, ids):
    table = forecast(data, 3)
    assert list(table) == names + COLUMNS
    assert list(table[names[0]]) == list(np.repeat(ids, 3))
    assert list(table[names[1]]) == 2 * list(MONTHS[60:])
    np.testing.assert_allclose(table[COLUMNS], both())


def test_ids_of_two_columns_and_series_that_end_apart():
    named = LONG.rename(columns={"unique_id": "shop"}).astype({"shop": "category"})
    table = forecast(pd.concat([named.assign(item=1), named[:30].assign(item=2)]), 1)
    rows = [("a", 1, MONTHS[60]), ("b", 1, MONTHS[60]), ("a", 2, MONTHS[30])]
    assert list(table.set_index(["shop", "item", "ds"]).index) == rows
    assert table["shop"].dtype == named["shop"].dtype


def test_bad_series_are_reported_and_change_nothing():
    bad = {"short": A[:7], "empty": A * np.nan, "words": pd.Series([*A, "n/a"]), "flat": np.eye(9)}
    with pytest.warns(UserWarning, match="could not forecast 4 series. 'short': .* 7 value"):
        table = forecast({"a": A} | bad | {"b": B}, 3, season=12)
    assert list(table.attrs["failed"]) == list(bad) and "'n/a'" in table.attrs["failed"]["words"]
    np.testing.assert_array_equal(table[COLUMNS], both())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONG.assign(price=1.5), {}, "left out the column.*'price'"),
        (LONG.set_axis(["id", "ds", "p"], axis=1).assign(q=A[0]), {}, "the column 'p'|'q'"),
        (np.r_[A, np.inf, 1], {}, "1 infinite|no value"),
        (np.r_[A, np.nan], {}, "the forecast starts with them"),
        (np.r_[A[:30], -999, A[31:]], {}, "-999 looks like a marker"),
        (pd.Series(A, MONTHS[np.r_[0, :59]]), {}, "averaged"),
        ([np.r_[A, np.nan]] * 3, {}, "^series 0 and 2 more: the last 1 row"),
        (noise(9, 10), {}, "10 series of 9 steps"),
        (A, {"season": 55}, "too few values for a season of 55"),
    ],
)
def test_guesses_are_announced(data, options, message):
    with pytest.warns(UserWarning, match=message):
        forecast(data, 1, **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (A[:7], {}, "7 value.*at least 8"),
        (noise(3, 50), {}, "transpose"),
        (noise(9, 9, 9), {}, "expected shape"),
        ("sales.csv", {}, "read_series"),
        ({}, {}, "at least one series"),
        (LONG[:0], {}, "a table with values"),
        (LONG.drop(columns="y"), {}, "no column of numbers"),
        (LONG.assign(ds="soon"), {}, "to_datetime"),
        (LONG.assign(unique_id=None), {}, "have no 'unique_id'"),
        (pd.Series(A, MONTHS[:60].where(A > 110)), {}, "no time stamp"),
        (pd.Series(A, MONTHS[:60]), {"horizon": 99_000}, "year 9998"),
        (np.linspace(1e307, 1.7e308, 9), {}, "overflows"),
        (A, {"horizon": 0}, "horizon"),
        (A, {"horizon": 10**6}, "horizon"),
        (A, {"level": 80}, "level"),
        (A, {"season": 0}, "season"),
        (A, {"season": [2, 4, 8]}, "season"),
        (A, {"seed": -1}, "seed"),
    ],
)
def test_mistakes(data, options, message):
    with pytest.raises(ValueError, match=message):
        forecast(data, **{"horizon": 3} | options)


@pytest.mark.parametrize("freq", ["SMS", "SME", "WOM-3FRI", pd.offsets.LastWeekOfMonth(), "100ns"])
def test_dates_without_a_stored_frequency_continue(freq):
    stamps = pd.DatetimeIndex(pd.date_range("2020", periods=50, freq=freq, unit="ns"), freq=None)
    assert_index_equal(forecast(pd.Series(B[:20], stamps[:20]), 30).index, stamps[20:])


def week_numbers(last):
    weeks = pd.date_range(end=last, periods=63, freq="W-MON").isocalendar()
    return (100 * weeks["year"] + weeks["week"]).to_numpy(np.int64)


@pytest.mark.parametrize("name", [None, "week", "yw", "period", "ds"])
@pytest.mark.parametrize("last", ["2024-01-15", "2021-01-11"])  # 2020 has a week 53
def test_year_week_numbers_continue(name, last):
    numbers = week_numbers(last)
    series = pd.Series(B, pd.Index(numbers[:60], name=name), name="v")
    for data in (series, series.reset_index(), series.rename(str), series[::-1]):
        assert list(forecast(data, 3).index) == list(numbers[60:])


def test_a_few_weeks_among_longer_series_are_no_months():
    numbers = np.r_[week_numbers("2023-03-20")[3:], 202301:202313]
    table = pd.DataFrame({"id": np.repeat(["a", "b"], [60, 12]), "yw": numbers, "y": noise(72)})
    assert list(forecast(table, 1)["yw"]) == [202313, 202313]


@pytest.mark.parametrize("name", [None, "ym"])
@pytest.mark.parametrize("kind", [int, float, str])
def test_year_month_numbers_continue(name, kind):
    numbers = pd.Index(100 * MONTHS.year + MONTHS.month, name=name).astype(kind)
    series = pd.Series(A, numbers[:60], name="v")
    for data in (series, series.reset_index()):
        assert list(forecast(data, 3).index) == list(MONTHS[60:])


def test_counters_that_pass_for_weeks_stay_counters():
    steps = pd.Index(range(202301, 202351), name="step")
    assert forecast(pd.Series(B[:50], steps), 5).index[-1] == 202355


@pytest.mark.parametrize("start", ["2015-01-01", "2015-01-20"])
@pytest.mark.parametrize("step", ["MS", "14D"])
def test_a_guessed_calendar_is_announced(start, step):
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 3, 30), "D")
    with pytest.warns(UserWarning, match="roughly .* apart.*a guess"):
        forecast(pd.Series(B[:30], pd.date_range(start, periods=30, freq=step) + late), 1)


def test_a_dict_of_series_with_several_levels():
    by_month = pd.Series(A, [MONTHS[:60].year.rename("year"), MONTHS[:60].month.rename("month")])
    stacked = LONG.set_index(["unique_id", "ds"])["y"]
    with pytest.warns(UserWarning, match="'two': the levels of its index"):
        table = forecast({"a": by_month, "b": stacked[60:], "two": stacked}, 3)
    assert list(table["time"]) == 2 * list(MONTHS[60:])
    np.testing.assert_allclose(table[COLUMNS], both())


def test_series_with_the_same_stamps_share_a_calendar():
    data = {name: pd.Series(A, MONTHS[:60].astype(str)) for name in "ab"}
    data["c"] = pd.Series(A, MONTHS[1:61].astype(str))
    a, b, c = collect(data, []).checked(Log())
    assert a.calendar is b.calendar is not c.calendar
    a, b = collect(LONG, []).checked(Log())
    assert a.calendar is b.calendar


def test_reading_many_series_shows_progress(monkeypatch):
    titles = []
    monkeypatch.setattr(_log, "tqdm", lambda items, title, **_: titles.append(title) or items)
    forecast(LONG, 1)
    assert titles == ["Reading series", "Finding seasons"]


def test_a_mistyped_date_gets_advice_that_applies():
    series = pd.Series(B[:9], pd.date_range("2024", periods=8).insert(8, pd.Timestamp("2042")))
    with pytest.raises(ValueError, match="pass the values without stamps"):
        forecast(series, 1)
