"""Months, weeks and quarters as downloads spell them: as numbers, in parts, or mixed."""

import numpy as np
import pandas as pd
import pytest

MONTHS = pd.date_range("2011", periods=36, freq="MS")
VALUES = np.arange(36) % 7 + 0.5


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def check(frame, stamps, values=VALUES):
    assert list(frame.index) == list(stamps)
    np.testing.assert_array_equal(frame.iloc[:, -1], values)


@pytest.mark.parametrize("name", ["", "ym", "Stichtag", "Period"])
@pytest.mark.parametrize(
    ("stamps", "form"),
    [(MONTHS, "%Y%m"), (pd.date_range("2020-09-07", periods=36, freq="W-MON"), "%G%V")],
)
def test_a_year_and_its_part_in_one_number(read, name, stamps, form):
    check(read(table(f"{name},v", stamps.strftime(form), VALUES)), stamps)


def test_such_numbers_after_the_values(read):
    check(read(table("v,ym", VALUES, MONTHS.strftime("%Y%m"))), MONTHS)


def test_quarters_in_one_number(read):
    stamps = pd.date_range("2011", periods=36, freq="QS")
    check(read(table(",v", 10 * stamps.year + stamps.quarter, VALUES)), stamps)


def test_a_measurement_of_that_size_stays_one(read):
    rising = 201101 + np.arange(36) ** 2 // 3
    assert list(read(table("people,v", rising, VALUES))) == ["people", "v"]


@pytest.mark.parametrize("header", ["Yr,Mn,v", "YY,MN,v", "Jahr,mn,v"])
@pytest.mark.parametrize("century", [0, 2000])
def test_the_values_tell_a_month_from_a_minute(read, header, century):
    check(read(table(header, MONTHS.year - century, MONTHS.month, VALUES)), MONTHS)


@pytest.mark.parametrize("header", ["Yr,Mn,Dy,Hr,Mn,v", "Yr,Mo,Dy,Hr,Mn,v", "Yr,Mn,Dy,Hr,mm,v"])
def test_months_and_minutes_under_one_name(read, header):
    stamps = pd.date_range("2011-12-31 18:00", periods=36, freq="20min")
    parts = stamps.year, stamps.month, stamps.day, stamps.hour, stamps.minute
    check(read(table(header, *parts, VALUES)), stamps)


def blocks(years):
    quarters = pd.period_range(end="2013Q4", periods=4 * years, freq="Q")
    return {
        "y": [f"{year},1" for year in range(2014 - years, 2014)],
        "q": [f"{quarter.year} Q{quarter.quarter},2" for quarter in quarters],
        "m": [f"{month:%Y %b},{value}" for month, value in zip(MONTHS, VALUES, strict=True)],
    }


@pytest.mark.parametrize("order", ["yqm", "mqy", "ym", "qm"])
@pytest.mark.parametrize("years", [3, 70, 300])
def test_the_finest_of_several_frequencies(read, order, years):
    rows = [row for key in order for row in blocks(years)[key]]
    check(read("\n".join(["Title,Widgets", *rows])), MONTHS)
    assert (f"{years} of years" in read.said) == ("y" in order)
    assert (f"{4 * years} of quarters" in read.said) == ("q" in order)


@pytest.mark.parametrize("between", [[], ["", " Annual figures ", ",v"]])
def test_years_below_months_that_are_numbers(read, between):
    text = "\n".join([table(",v", MONTHS.strftime("%Y%m"), VALUES), *between, *blocks(5)["y"]])
    check(read(text), MONTHS)
    assert "5 of years" in read.said


def test_each_years_total_among_its_months(read):
    rows = blocks(3)["m"]
    for place, total in zip((36, 24, 12), blocks(3)["y"][::-1], strict=True):
        rows.insert(place, total)
    check(read("\n".join(["when,v", *rows])), MONTHS)
    assert "3 of years from line 14" in read.said


def test_frequencies_that_ids_tell_apart_are_series(read):
    text = "\n".join(["id,when,v", *(f"{key},{row}" for key in "yqm" for row in blocks(3)[key])])
    check(read(text, series="m"), MONTHS)
    check(read(text, series="y"), MONTHS[::12], [1, 1, 1])


@pytest.mark.parametrize("tickers", [["A"], ["A", "B"]])
@pytest.mark.parametrize("header", [None, [1, 2]])
def test_the_name_of_the_index_on_a_row_of_its_own(read, tickers, header):
    names = pd.MultiIndex.from_product([["Low", "High"], tickers], names=["Price", "Ticker"])
    frame = pd.DataFrame(dict.fromkeys(names, VALUES), MONTHS.rename("Date"), names)
    for time in (None, "Date"):
        found = read(frame.to_csv(), header=header, time=time)
        check(found, MONTHS)
        assert found.index.name == "Date" and found.shape[1] == len(names)


def test_a_series_that_pandas_saved_without_names(read):
    check(read(pd.Series(VALUES, MONTHS).to_csv()), MONTHS)
