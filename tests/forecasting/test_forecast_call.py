"""`forecast`, as a user calls it."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal, assert_index_equal
from tqdm import tqdm

from torch_eirc import forecast
from torch_eirc.forecasting import _pipeline
from torch_eirc.forecasting._forecast import COLUMNS, forecast_table
from torch_eirc.forecasting._pipeline import Forecaster

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def sales(steps):
    return (100 + 2 * steps) * (1 + 0.3 * np.sin(steps * np.pi / 6) + 0.2 * (steps % 12 == 11))


MONTHS = pd.date_range("2015", periods=63, freq="MS")
A, B = sales(np.arange(60)) + noise(60), 20 + noise(60, seed=1).cumsum() / 4
LONG = pd.DataFrame(
    {"unique_id": np.repeat(["a", "b"], 60), "ds": np.tile(MONTHS[:60], 2), "y": np.r_[A, B]}
)


@functools.cache
def both():
    return forecast([A, B], 3, season=12)[COLUMNS].to_numpy()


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
