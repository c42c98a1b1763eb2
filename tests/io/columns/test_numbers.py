"""Numbers with more than digits in their cells."""

import numpy as np
import pandas as pd
import pytest

NAN = np.nan


@pytest.mark.parametrize(
    ("name", "cells", "values", "said"),
    [
        ("Vol.", ["60.0K", "64.52K"], [60_000, 64_520], "times 1,000"),
        ("v", ["924.2K", "1.2M", "7", "-2.01B"], [924_200, 1.2e6, 7, -2.01e9], "1,000,000"),
        ("v", ["$1,5 Mio", "$2,25 Mrd"], [1.5e6, 2.25e9], "'Mrd'"),
        ("v", ["£8.5m", "£9m"], [8.5e6, 9e6], "times 1,000,000"),
        ("v", ["1.5 million", "2 billion"], [1.5e6, 2e9], "'million'"),
        ("v", ["8.5万", "1.2亿"], [85_000, 1.2e8], "times 10,000"),
        ("Temp", ["293.1K", "294.0K"], [293.1, 294], "for a unit"),
        ("v", ["293.1 K", "294.0 K"], [293.1, 294], "for a unit"),
        ("depth", ["1.5m", "2.5m"], [1.5, 2.5], ""),
        ("v", ["<1", "2", "< 0.05", ">100", "<-4"], [0.5, 2, 0.025, 100, -4], "'<1' as 0.5"),
        ("v", ["24.8*", "3#", "4.5 p", "6(e)", "7"], [24.8, 3, 4.5, 6, 7], "flag '*'"),
        ("rain", ["T", "0.5", "X", "T", "0"], [0, 0.5, NAN, 0, 0], "trace"),
    ],
)
def test_multipliers_bounds_and_flags(read, name, cells, values, said):
    days = pd.date_range("2020-01-22", periods=len(cells))
    rows = [f"{day:%F};{cell}\n" for day, cell in zip(days, cells, strict=True)]
    frame = read(f"date;{name}\n" + "".join(rows))
    assert list(frame.index) == list(days)
    np.testing.assert_array_equal(frame, np.reshape(values, (len(days), 1)))
    assert said in read.said and bool(said) == bool(read.said)
