"""The kinds of table that public sources offer."""

import numpy as np
import pandas as pd
import pytest

from torch_eirc.io._options import ReadOptions
from torch_eirc.io._reader import read_all_series

NAN = np.nan
MONTHS = [f"{month:%b}" for month in pd.date_range("2001", periods=12, freq="MS")]
HOURS = pd.date_range("2021-12-31", periods=48, freq="h")
DAYS = pd.date_range("2020-01-22", periods=20)


def lines(*rows, separator=","):
    return "".join((r if isinstance(r, str) else separator.join(map(str, r))) + "\n" for r in rows)


def check(frame, stamps, values):
    assert list(frame.index) == list(stamps)
    np.testing.assert_array_equal(frame, np.reshape(values, (len(stamps), -1)))


@pytest.mark.parametrize(
    ("names", "start", "step"),
    [
        (["2001", "2002", "2003", "2004"], "2001", "YS"),
        ([f"{year} [YR{year}]" for year in range(2001, 2005)], "2001", "YS"),
        (["2001", "2002 1)", "2003 [note 2]", "2004 (prov.)"], "2001", "YS"),
        (["Y1990", "Y1995", "Y2000", "Y2005"], "1990", "5YS"),
        (["2010/11", "2011/12", "2012/13", "2013/14"], "2010", "YS"),
        (["2020-Q3", "2020-Q4", "2021-Q1", "2021-Q2"], "2020-07", "QS"),
        (["1/30/20", "1/31/20", "2/1/20", "2/2/20"], "2020-01-30", "D"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_series_in_each_row(read, names, start, step, order):
    text = lines(
        '"Source","Invented",\n',
        ["Land", "Code", "Lat", *names[::order], ""],
        ["Nowhere", "NO", 0.5, "", "", "", "", ""],
        ['"Upper, East"', "UE", 1.5, *[1, "..", "3.5 p", 4][::order], ""],
        ["Lower", "LO", 2.5, *[5, 6, 7, 8][::order], ""],
        ["Void", "VO", "", "", "", "", "", ""],
    )
    with pytest.raises(ValueError, match=r"4 series.*'Land': 'Nowhere', 'Upper, East'.*series="):
        read(text)
    stamps = pd.date_range(start, periods=4, freq=step)
    check(read(text, series="Upper, East"), stamps, [1, NAN, 3.5, 4])
    check(read(text, series="lo"), stamps, [5, 6, 7, 8])
    assert list(read(text, series="LO")) == ["Lower"]


def test_other_wide_tables(read):
    quarters = pd.date_range("2020", periods=8, freq="QS")
    text = lines(",2020,,,,2021,,,", "Area" + ",Q1,Q2,Q3,Q4" * 2, ["A", *range(8)])
    check(read(text), quarters, range(8))
    text = lines("unit,geo\\time\t2001 \t2002 \t2003 ", "PC,AT\t1 \t: c\t3 e", "PC,BE\t4 \t5 b\t6 ")
    check(read(text, series="AT"), pd.date_range("2001", periods=3, freq="YS"), [1, NAN, 3])
    text = lines(["id", *(f"d_{i}" for i in range(1, 14))], ["a", *[0] * 13], ["b", *range(13)])
    check(read(text, series="b"), range(1, 14), range(13))
    text = lines([f"V{i}" for i in range(1, 14)], ["a", *[0] * 12], ["b", *range(12)])
    check(read(text, series="b"), range(2, 14), range(12))
    text = lines(["Shop", *MONTHS], ["a", *[0] * 12], ["Total", *range(12)])
    check(read(text.replace("Total", "b"), series="b"), range(1, 13), range(12))
    text = lines("Shop,2001,2002,2003", "a,1,2,3", "Total,4,5,6")
    assert list(read(text, series="Total")["Total"]) == [4, 5, 6]


YEARS = [[2001 + row, *np.arange(12 * row, 12 * row + 12) + 0.5] for row in range(3)]
ALIGNED = ["".join(f"{cell:>6}" for cell in row) for row in [["year", *MONTHS], *YEARS]]


@pytest.mark.parametrize(
    "text",
    [
        lines(["Year", *MONTHS], *YEARS),
        lines(["Year", *MONTHS], *YEARS[::-1]),
        lines(["Vuosi", *range(1, 13)], *YEARS),
        lines(["Year", *MONTHS, "Annual"], *([*row, 99] for row in YEARS)),
        lines(*(row[::-1] for row in [["Year", *MONTHS], *YEARS])),
        lines(*zip(["Month", *MONTHS], *YEARS, strict=True)),
        lines(*zip(["Month", *range(1, 13)], *YEARS, strict=True)),
        lines("Title", *ALIGNED),
        lines([*MONTHS, "YEAR"], *([*row, 9.5] for row in YEARS), separator=" "),
        lines(MONTHS, *YEARS, separator=" "),
        lines([2001, 2003], *YEARS, [-99.99], "An index", separator=" "),
    ],
)
def test_years_by_months(read, text):
    check(read(text), pd.date_range("2001", periods=36, freq="MS"), np.arange(36) + 0.5)


def test_an_unfinished_year_keeps_its_cells_under_their_names(read):
    text = lines(*(row + ("   ann" if "Jan" in row else "  77.0") for row in ALIGNED))
    frame = read(text + "  2004  36.5" + " " * 66 + "  77.0\n")
    np.testing.assert_array_equal(frame["value"], [*np.arange(37) + 0.5, *[NAN] * 11])


def test_naming_a_month_or_the_time_keeps_the_yearly_rows(read):
    text = lines(["Year", *MONTHS], *YEARS)
    assert list(read(text, "Feb")["Feb"]) == [1.5, 13.5, 25.5]
    assert list(read(text, time="Year")) == MONTHS


def test_other_cycles_across(read):
    rows = [["2021-12-31", *range(24)], ["2022-01-01", *range(24, 48)]]
    for names in ([f"H{h + 1}" for h in range(24)], [f"{h:02}:00" for h in range(24)]):
        check(read(lines(["date", *names], *rows)), HOURS, range(48))
    rows = [[2023, 2, *range(28), "", "", ""], [2023, 3, *range(28, 59)]]
    frame = read(lines(["year", "month", *(f"d{day + 1}" for day in range(31))], *rows))
    check(frame, pd.date_range("2023-02", periods=59), range(59))
    frame = read(lines(["Year", *MONTHS[6:], *MONTHS[:6]], *YEARS))
    check(frame, pd.date_range("2001-07", periods=36, freq="MS"), np.arange(36) + 0.5)
    assert "starting in Jul" in read.said


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    ("names", "ids"), [("unique_id", ["A", "NA"]), ("Gebiet", [101, 205]), ("site", ["007", "7a"])]
)
@pytest.mark.parametrize(
    ("time", "cells", "stamps"),
    [
        ("ds", DAYS.strftime("%F"), DAYS),
        ("when", DAYS.strftime("%Y%m%d"), DAYS),
        ("ds", range(1, 21), range(1, 21)),
        ("Y,M,D", DAYS.strftime("%Y,%m,%d"), DAYS),
        ("Vuosi", range(2000, 2020), pd.date_range("2000", periods=20, freq="YS")),
    ],
)
def test_stacked_series(read, interleaved, names, ids, time, cells, stamps):
    places = [(s, t) for s in range(2) for t in range(20)]
    places.sort(key=lambda place: place[interleaved])
    if time == "when" or (time == "Vuosi" and names == "Gebiet"):
        time = "date"  # numbers are told from each other only by a name
    text = lines(f"{names},{time},y", *([ids[s], cells[t], 100 * s + t] for s, t in places))
    with pytest.raises(ValueError, match=f"2 series.*'{names}': '{ids[0]}', '{ids[1]}'") as error:
        read(text)
    assert "time=" not in str(error.value)
    check(read(text, series=ids[1]), stamps, range(100, 120))


SHOPS = lines(
    "id,date,store,item,note,sales",
    *(
        [100 * t + 10 * store + item, f"{day:%F}", store, item, "ab"[t % 2], 10 * store + item + t]
        for t, day in enumerate(DAYS)
        for store in (1, 2)
        for item in (1, 2, 3)
    ),
)


@pytest.mark.parametrize("aside", ["15/03/24 23:00:00", "1.1.{}"])
def test_a_date_of_release_or_a_code_is_not_the_time(read, aside):
    rows = [
        [geo, aside.format(10 + i), 2000 + t, t + i] for t in range(9) for i, geo in enumerate("ab")
    ]
    frame = read(lines("geo,other,REF_DATE,v", *rows), series="b")
    check(frame, pd.date_range("2000", periods=9, freq="YS"), range(1, 10))


def test_running_seasons_count_as_their_middle_month(read):
    text = lines("SEAS YR v", "OND 1950 1.5", "NDJ 1950 2.5", "DJF 1951 3.5")
    check(read(text), pd.date_range("1950-11", periods=3, freq="MS"), [1.5, 2.5, 3.5])


def test_an_id_of_two_columns(read):
    for series in ([2, 1], "2 / 1"):
        check(read(SHOPS, "sales", series=series), DAYS, range(21, 41))
    with pytest.raises(ValueError, match=r"'3' fits 2 series.*'store', 'item': '1 / 3', '2 / 3'"):
        read(SHOPS, series=3)
    with pytest.raises(ValueError, match=r"no '9' for series.*'1 / 1'"):
        read(SHOPS, series=9)


def test_all_series_at_once(read, tmp_path):
    wide = lines("land,2001,2002,2003", "a,1,2,-99", "b,4,5,6")
    for text, ids in [(SHOPS, [f"{s} / {i}" for s in "12" for i in "123"]), (wide, ["a", "b"])]:
        (tmp_path / "all.csv").write_text(text)
        frames, failures = read_all_series(tmp_path / "all.csv", None, ReadOptions(missing=-99), [])
        assert (list(frames), failures) == (ids, {})
        for name, frame in frames.items():
            pd.testing.assert_frame_equal(frame, read(text, missing=-99, series=name))
    (tmp_path / "one.csv").write_text("v\n1\n2\n")
    assert list(read_all_series(tmp_path / "one.csv", None, ReadOptions(), [])[0]) == [None]


@pytest.mark.parametrize(
    ("wanted", "ids"),
    [
        (["2", "3"], ["2 / 3"]),
        (["2 / 3", "1 / 1"], ["1 / 1", "2 / 3"]),
        (["3"], ["1 / 3", "2 / 3"]),
    ],
)
def test_some_series_at_once(tmp_path, wanted, ids):
    (tmp_path / "all.csv").write_text(SHOPS)
    assert (
        list(read_all_series(tmp_path / "all.csv", None, ReadOptions(series=wanted), [])[0]) == ids
    )
    with pytest.raises(ValueError, match="no '9' for series"):
        read_all_series(tmp_path / "all.csv", None, ReadOptions(series=[*wanted, "9"]), [])


def test_series_that_share_no_stamp(read):
    text = lines("station,date,v", *(["ab"[t // 10], f"{d:%F}", t] for t, d in enumerate(DAYS)))
    assert len(read(text)) == 20 and "series=ID" in read.said
    check(read(text, series="b"), DAYS[10:], range(10, 20))
    with pytest.raises(ValueError, match="leave out series"):
        read("date,v\n2024-01-01,1\n2024-01-02,2\n", series="v")


def test_the_hour_that_repeats_in_autumn_makes_no_second_series(read):
    hours = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Berlin")
    frame = read(lines("time,tz,v", *([f"{h:%F %R}", f"{h:%Z}", i] for i, h in enumerate(hours))))
    assert list(frame["v"]) == list(range(60))


@pytest.mark.parametrize("provisional", [1, 3, 4])
def test_a_word_after_the_last_rows(read, provisional):
    rows = [
        f"  2020  {m}  2{m}.5{'*' * (m == 1)}  ---" + "  Provisional" * (m > 4 - provisional)
        for m in range(1, 5)
    ]
    frame = read(lines("A station", "  yyyy mm  tmax  sun", "         degC  hours", *rows), "tmax")
    check(frame, pd.date_range("2020", periods=4, freq="MS"), [21.5, 22.5, 23.5, 24.5])


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M}",
        "{0:%d/%m/%Y %T} - {1:%d/%m/%Y %T} (CET/CEST)",
        "{0:%FT%R}/{1:%FT%R}",
        "{0:%F %R} to {1:%R}",
        "{0:%F %R}-{1:%R}",
        "[{0}, {1})",
        "{0:%F};{0:%R}\u2013{1:%R}",
        "{0:%F};{0:%H}\u00a0-\u00a0{1:%H}",
        "{0:%Y};{0.month};{0.day};{0:%R}",
        "{0:%Y};{0.month};{0.day};{0.hour}",
        "{0.day};{0.month};{0:%Y};{0.hour}",
        "{0.month};{0.day};{0:%Y};{0.hour}",
        "{0:%Y};{0:%j};{0.hour}",
        "{0:%F};{0.hour}",
    ],
)
def test_intervals_and_dates_split_under_unknown_names(read, spelling):
    names = ["Aa", "Bb", "Cc", "Ee"][: spelling.count(";") + 1]
    rows = [[spelling.format(h, h + pd.Timedelta("1h")), i % 7] for i, h in enumerate(HOURS)]
    check(read(lines([*names, "v"], *rows, separator=";")), HOURS, np.arange(48) % 7)


def test_the_advice_for_an_ambiguous_interval_works(read):
    text = lines("at,v", *(f"02/01/2024 0{h}:00 - 02/01/2024 0{h + 1}:00,{h}" for h in range(3)))
    with pytest.raises(ValueError, match='date_format="%d/%m/%Y %H:%M"'):
        read(text)
    frame = read(text, date_format="%d/%m/%Y %H:%M")
    check(frame, pd.date_range("2024-01-02", periods=3, freq="h"), range(3))


def test_measurements_that_resemble_a_date_stay_measurements(read):
    generator = np.random.default_rng(0)
    values = generator.integers([1990, 1, 1], [2010, 13, 29], (60, 3))
    check(read(lines("rpm,gear,load", *values)), range(60), values)
    values = [[2024, 1 + row // 5, row + 0.5] for row in range(60)]  # too coarse to be the time
    check(read(lines(*values)), range(60), values)


def test_two_digit_years_over_more_than_a_century(read):
    years = pd.date_range("1880", "2020", freq="YS")
    check(read(lines("m,v", *([f"{y:%b-%y}", y.year % 7] for y in years))), years, years.year % 7)


@pytest.mark.parametrize("spelling", ["{},{}", "{}-W{:02}", "{}{:02}"])
@pytest.mark.parametrize(
    ("year", "last", "start"),
    [(2014, 53, "2014-12-14"), (2015, 52, "2015-12-20"), (2015, 53, "2015-12-14")],
)
def test_weeks_follow_the_calendar_that_has_them(read, spelling, year, last, start):
    weeks = [(year, week) for week in range(51, last + 1)] + [(year + 1, 1), (year + 1, 2)]
    names = "YEAR,WEEK,v" if "," in spelling else "week,v"
    frame = read(lines(names, *([spelling.format(*w), i] for i, w in enumerate(weeks))))
    check(frame, pd.date_range(start, periods=len(weeks), freq="7D"), range(len(weeks)))


def test_years_that_straddle_the_new_year(read):
    text = lines("season,v", *(f"{y}/{y % 100 + 1:02},{y - 2008}" for y in range(2008, 2016)))
    check(read(text), pd.date_range("2008", periods=8, freq="YS"), range(8))


@pytest.mark.parametrize(
    ("header", "options", "names"),
    [
        (",N,,S\ndate,lo,hi,lo", {}, ["N lo", "N hi", "S lo"]),
        ("Price,Close,Close,Open\nTicker,A,B,A\nDate,,,", {}, ["Close A", "Close B", "Open A"]),
        ("date,T,,Rain\n,lo,hi,", {}, ["T lo", "T hi", "Rain"]),
        (",N,,S\ndate,lo,hi,lo\n,mm,mm,mm", {}, ["N lo", "N hi", "S lo"]),
        ("TIMESTAMP,RECORD,AirT,RH\nTS,RN,Deg C,%\n,,Avg,Smp", {}, ["RECORD", "AirT", "RH"]),
        (",N,,S\ndate,a,b,c", {}, ["a", "b", "c"]),
        (",N,,S\ndate,a,b,c", {"header": [1, 2]}, ["N a", "N b", "S c"]),
    ],
)
def test_names_in_several_rows(read, header, options, names):
    frame = read(lines(header, "2020-01-22,1,2,3", "2020-01-23,4,5,6"), **options)
    assert list(frame) == names
    check(frame, DAYS[:2], range(1, 7))


@pytest.mark.parametrize(
    "spelling", ["POP{}", "gdp_{}", "{} Population", "{}01", "{}.01", "{}0101"]
)
def test_years_within_names_or_without_marks_run_across(read, spelling):
    names = [spelling.format(year) for year in range(2010, 2016)]
    text = lines(["State", "Name", *names], ["s", "a", *[0.5] * 6], ["s", "b", *range(6)])
    check(read(text, series="b"), pd.date_range("2010", periods=6, freq="YS"), range(6))


def test_the_largest_family_of_yearly_names_is_read(read):
    text = lines("Name,born2011,born2012,pop2010,pop2011,pop2012", "a,1,2,3,4,5", "b,6,7,8,9,10")
    check(read(text, series="a"), pd.date_range("2010", periods=3, freq="YS"), [3, 4, 5])
    assert "left out 'bornYEAR'" in read.said
    assert read(lines("m2010,m2011,m2012", "1.5,2,3", "4.5,5,6")).shape == (2, 3)
    dated = lines(",m2010,m2011,m2012", "2020-01-22,1,2,3", "2020-01-23,4,5,6")
    check(read(dated), DAYS[:2], range(1, 7))


@pytest.mark.parametrize("spelling", ["W{}", "t{}", "{}"])
def test_numbered_steps_beside_labels(read, spelling):
    names = [spelling.format(step) for step in range(1, 14)]
    text = lines(["Code", *names], ["a", *[0.5] * 13], ["b", *range(13)])
    check(read(text, series="b"), range(1, 14), range(13))


@pytest.mark.parametrize("spelling", ["{1}h", "{1}時", "{0}-{1}"])
def test_hours_across_in_other_spellings(read, spelling):
    names = [spelling.format(hour, hour + 1) for hour in range(24)]
    rows = [["2021-12-31", *range(24)], ["2022-01-01", *range(24, 48)]]
    check(read(lines(["date", *names], *rows)), HOURS, range(48))


def test_a_flag_on_the_last_date_makes_no_footer(read):
    check(
        read(lines("date,v", "2020-01-22,1", "2020-01-23,2", "2020-01-24*,3")), DAYS[:3], [1, 2, 3]
    )


def test_a_day_at_the_start_of_an_interval_is_no_year(read):
    with pytest.raises(ValueError, match=r"line 2.*not a known kind of date"):
        read(lines("week,v", '"Jan 05 - Jan 11, 2020",11.25', '"Jan 12 - Jan 18, 2020",12.75'))


@pytest.mark.parametrize(
    "names",
    [
        "J F M A M J J A S O N D",
        " ".join(f"rain_{month}" for month in MONTHS),
        "I II III IV V VI VII VIII IX X XI XII",
        "tammi helmi maalis huhti touko kesä heinä elo syys loka marras joulu",
        "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec",
    ],
)
def test_months_that_only_their_place_tells(read, names):
    frame = read(lines(["Year", *names.split()], *YEARS))
    check(frame, pd.date_range("2001", periods=36, freq="MS"), np.arange(36) + 0.5)
    assert read(lines(["Year", *"ABCDEFGHIJKL"], *YEARS)).shape == (3, 12)


def test_days_by_months(read):
    days = pd.date_range("2019", "2020-12-31")
    steps = pd.Series(np.arange(len(days)) + 0.5, [days.year, days.day, days.month])
    table = steps.unstack().set_axis(MONTHS, axis=1).rename_axis(["Year", "Day"])
    check(read(table.to_csv()), days, steps)


@pytest.mark.parametrize("spelling", ["{0}K{1}", "{0}T{1}", "{1}Q{0}", "{1}T {0}"])
def test_quarters_in_other_languages(read, spelling):
    quarters = pd.date_range("2020", periods=8, freq="QS")
    rows = [[spelling.format(q.year, q.quarter), i] for i, q in enumerate(quarters)]
    check(read(lines("Tid,v", *rows)), quarters, range(8))


@pytest.mark.parametrize(("name", "spelling"), [("Time", "%H%M"), ("<TIME>", "%H%M%S")])
def test_times_of_day_without_marks(read, name, spelling):
    stamps = pd.date_range("2024-01-01", periods=96, freq="30min")
    rows = [[f"{stamp:%F}", stamp.strftime(spelling), i] for i, stamp in enumerate(stamps)]
    check(read(lines(["Date", name, "v"], *rows)), stamps, range(96))


SERIALS = range(43_852, 43_872)  # DAYS, as a spreadsheet counts them
UNIX = DAYS.as_unit("s").asi8


@pytest.mark.parametrize(
    ("name", "numbers"),
    [("Day", SERIALS), ("OrderDate", SERIALS), ("dt", UNIX), ("open_time", 1000 * UNIX)],
)
def test_numbers_are_dates_under_a_name_for_time(read, name, numbers):
    text = lines(f"station,{name},v", *([7, number, i] for i, number in enumerate(numbers)))
    check(read(text, "v"), DAYS, range(20))


@pytest.mark.parametrize(
    ("name", "numbers", "advice", "options"),
    [
        ("Time", SERIALS, "name the column 'date'", {}),
        ("Päivä", SERIALS, "name the column 'date'", {}),
        ("Aika", UNIX, "time='Aika'", {"time": "Aika"}),
        ("date", DAYS.strftime("%y%m%d"), "date_format=", {"date_format": "%y%m%d"}),
    ],
)
def test_numbers_that_may_be_dates_get_advice_that_works(read, name, numbers, advice, options):
    rows = [[number, i] for i, number in enumerate(numbers)]
    assert read(lines(f"{name},v", *rows)).index.dtype.kind == "i" and advice in read.said
    check(read(lines(f"{name if options else 'date'},v", *rows), **options), DAYS, range(20))


def test_a_rising_measurement_is_not_suspected_of_being_dates(read):
    read(lines("meter,v", *([43_852 + i**2, i % 3] for i in range(20))))
    assert not read.said


def test_series_told_apart_by_a_depth_or_a_name(read):
    rows = [[f"{day:%F}", depth, depth + i] for i, day in enumerate(DAYS) for depth in (0.5, 1.5)]
    check(read(lines("date,depth,v", *rows), series="1.5"), DAYS, np.arange(20) + 1.5)
    text = lines("city,v", *(["ab"[i // 10], i] for i in range(20)))
    assert len(read(text)) == 20 and "series=ID" in read.said
    check(read(text, series="b"), range(10), range(10, 20))
