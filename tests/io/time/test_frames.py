"""Stamps in a user's form go in; a regular grid, its seasons and future stamps come out."""

import numpy as np
import pandas as pd
import pytest

from torch_eirc.io.time import Observations, indexed_by_time


@pytest.mark.parametrize(
    ("full", "seasons"),
    [
        (pd.period_range("2020-01", periods=23, freq="M"), [12]),
        (pd.date_range("2024-03-10", periods=23, tz="Europe/Berlin", unit="s"), [7, 365.25]),
        (pd.Index(range(1900, 2015, 5)), []),
    ],
)
def test_shuffled_rows_with_a_gap_and_a_repeat(full, seasons):
    rows, notes = np.random.default_rng(0).permutation(np.r_[:7, 8:20, 3]), []
    frame, dated = indexed_by_time(pd.DataFrame({"ds": full[rows], "y": rows.astype(float)}))
    values, calendar = Observations(frame["y"], notes, from_file=False).on_calendar()
    np.testing.assert_array_equal(values, np.r_[:7, np.nan, 8:20])
    assert dated and notes == ["averaged the values that share a time stamp"]
    assert list(calendar.true_seasons) == seasons
    assert list(calendar.future(3)) == list(full[20:]) and calendar.future(3).dtype == full.dtype


def test_regular_gaps_make_a_coarser_calendar():
    months = pd.date_range("2020", periods=24, freq="MS")
    data = pd.Series(1.0, months).where(months.month % 3 == 1)
    values, calendar = Observations(data, [], from_file=True).on_calendar()
    assert (len(values), calendar.step) == (8, "3 months")
    assert calendar.future(1)[0] == pd.Timestamp("2022")
