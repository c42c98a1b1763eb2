"""Files as people save them give the numbers that were written, or a message."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_eirc import read_series

NAN = np.nan
DAYS = pd.date_range("2024-01-10", periods=30)
VALUES = np.round(np.random.default_rng(0).uniform(-2000, 9000, (30, 2)), 2)


def table(separator=",", date="%Y-%m-%d", number=str, names=("date", "débit", "level")):
    rows = [
        [day.strftime(date), *map(number, row.tolist())]
        for day, row in zip(DAYS, VALUES, strict=True)
    ]
    return "".join(separator.join(row) + "\n" for row in [names] * bool(names) + rows)


def swapped(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


CLEAN = table()
HEAD, BODY = CLEAN.split("\n", 1)
SPELLINGS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": table("\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": table(";"),
    "bars": table(" | "),
    "spaces": table("   "),
    "spaces and month names": table(" ", "%d %b %Y"),
    "declared separator": "sep=;\n" + table(";"),
    "decimal commas": table(";", number=lambda value: str(value).replace(".", ",")),
    "decimal commas and spaces": table(" ", number=lambda value: str(value).replace(".", ",")),
    "quoted decimal commas": table(number=lambda value: f'"{swapped(value)}"'),
    "thousands points": table(";", number=swapped),
    "thousands commas": table(number=lambda value: f'"{value:,}"'),
    "thousands spaces": table(";", number=lambda value: swapped(value).replace(".", "\u202f")),
    "apostrophes": table(";", number=lambda value: f"{value:,}".replace(",", "'")),
    "exponents": table(number=lambda value: f"{value:.8E}"),
    "fortran": table(" ", number=lambda value: f"{value:.8E}".replace("E", "D")),
    "currency": table(number=lambda value: f"${value}"),
    "units": table("\t", number=lambda value: f"{value} kWh"),
    "brackets": table(number=lambda value: f"({-value})" if value < 0 else str(value)),
    "minus signs": table(number=lambda value: str(value).replace("-", "\u2212")),
    "day first": table(date="%d/%m/%Y"),
    "month first": table(date="%m/%d/%Y"),
    "short years": table(date="%m/%d/%y"),
    "points": table(";", date="%d.%m.%Y"),
    "compact": table(date="%Y%m%d"),
    "words": table(date='"%A, %B %d, %Y"'),
    "japanese": table(date="%Y年%m月%d日"),
    "midnight": table(date="%m/%d/%Y 12:00:00 AM"),
    "date parts": table(date="%Y,%m,%d", names=("Year", "Month", "Day", "débit", "level")),
    "day of year": table(date="%Y,%j", names=("year", "doy", "débit", "level")),
    "comments": '# a "quote, and; more\n#\n' + CLEAN + "# end\n",
    "commented names": "# made by a logger\n# " + table(" "),
    "title": "Gauge 12, daily,\n,,\nExported,2024-03-01\n\n" + CLEAN,
    "table above": "lat,lon,height\n52.5,13.4,38.0\n\n" + CLEAN,
    "group names": "When,Values,\n" + CLEAN,
    "units row": f"{HEAD}\nUTC,m3/s,m\n{BODY}",
    "footer": CLEAN + "Total,1.5,2.5\n\nSource: the river office\n",
    "empty rows and columns": "".join(f",{line},,\n,,,,,\n\n" for line in CLEAN.splitlines()),
    "joined files": CLEAN.replace("2024-01-20", f"{HEAD}\n2024-01-20"),
    "newest first": "\n".join([HEAD, *BODY.splitlines()[::-1]]),
    "row numbers": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "markdown": "".join(f"|{line}|\n" for line in table("|").splitlines()).replace(
        "\n", "\n|---|---|---|\n", 1
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_same_series(read, spelling):
    frame = read(SPELLINGS[spelling])
    assert list(frame) == ["débit", "level"]
    assert list(frame.index) == list(DAYS)
    np.testing.assert_array_equal(frame, VALUES)
    assert bool(read.said) == (spelling in ("cp1252", "short years"))


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("1.5\n2.5\n-3\n", ["0"], [[1.5], [2.5], [-3]]),
        ("level\n1,5\n2\n-3,25\n", ["level"], [[1.5], [2], [-3.25]]),
        ("water level\n1,5\n7,1\n3,25\n", ["water level"], [[1.5], [7.1], [3.25]]),
        ("7,05\n2,50\n3,25\n", ["0"], [[7.05], [2.5], [3.25]]),
        ("a,b\n1,5\n7,1\n3,25\n", ["a", "b"], [[1, 5], [7, 1], [3, 25]]),
        ("1,5\n2,7\n3,4\n", ["0", "1"], [[1, 5], [2, 7], [3, 4]]),
        ("1 234\n7 567\n3 890\n", ["0", "1"], [[1, 234], [7, 567], [3, 890]]),
        ("v\n1,234.5\n987.0\n2,000.25\n", ["v"], [[1234.5], [987], [2000.25]]),
        ('v\n987\n"1,200"\n850\n640\n', ["v"], [[987], [1200], [850], [640]]),
        ("d,v\nJan 5,1\nJan 6,2\n", ["v"], [[1], [2]]),
        ("v,w\n1,a\n2,max\n", ["v"], [[1], [2]]),
        ("P,lo,hi\nTicker,X,X\nDate,,\n2024-01-02,1,2\n", ["lo", "hi"], [[1, 2]]),
        ("sep=;\nv\n1\n2\n", ["v"], [[1], [2]]),
        ("v\nNA\n2\n#N/A\n4\n", ["v"], [[NAN], [2], [NAN], [4]]),
        ("a,b\n1,2\nNA,NA\n3,inf\n", ["a", "b"], [[1, 2], [NAN, NAN], [3, NAN]]),
        ("3 Mo,10 Yr\n5.1,6\n5.2,7\n5.0,8\n", ["3 Mo", "10 Yr"], [[5.1, 6], [5.2, 7], [5, 8]]),
        (",0,1\n0,1.5,2.5\n1,3.5,4.5\n", ["0", "1"], [[1.5, 2.5], [3.5, 4.5]]),
        ('"x" "y"\n"1" 4 5\n"2" 6 7\n"3" 1 9\n', ["x", "y"], [[4, 5], [6, 7], [1, 9]]),
        ("x,x\n1.5,2\n3,4\n", ["x", "x.1"], [[1.5, 2], [3, 4]]),
        ("RH,T\n40,3.5\n41,3.6\n39,9.1\n", ["RH", "T"], [[40, 3.5], [41, 3.6], [39, 9.1]]),
        ("year,mm\n2001,640\n2002,712\n2003,598\n", ["mm"], [[640], [712], [598]]),
        ("date,2019,2020\n2024-01-01,1,2\n2024-01-02,3,4\n", ["2019", "2020"], [[1, 2], [3, 4]]),
        ('v,note\n1,"two\nlines, 5"\n2,it"s\n3,"open\n4,x\n', ["v"], [[1], [2], [3], [4]]),
        ("a;b\n1.234;0,5\n2.345;1,5\n", ["a", "b"], [[1234, 0.5], [2345, 1.5]]),
        ("time v\n2024-01-01 10:00 3\n2024-01-01 11:00 4\n", ["v"], [[3], [4]]),
    ],
)
def test_layouts(read, text, names, values):
    frame = read(text)
    assert list(frame) == names
    np.testing.assert_array_equal(frame, values)


@pytest.mark.parametrize(
    ("names", "stamps", "expected"),
    [
        ("month", ["1749-11", "1749-12"], ["1749-11-01", "1749-12-01"]),
        ("month", ["Dec-99", "Jan-00"], ["1999-12-01", "2000-01-01"]),
        ("mois", ["févr. 2020", "mars 2020"], ["2020-02-01", "2020-03-01"]),
        ("period", ["2020 Q4", "2021 Q1"], ["2020-10-01", "2021-01-01"]),
        ("month", ["09.2020", "10.2020"], ["2020-09-01", "2020-10-01"]),
        ("date", ["2020.12", "2021.01"], ["2020-12-01", "2021-01-01"]),
        ("period", ["2020M12", "2021M01"], ["2020-12-01", "2021-01-01"]),
        ("week", ["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        ("year,week", ["2020,53", "2021,1", "2021,2"], ["2020-12-28", "2021-01-04", "2021-01-11"]),
        ("year,quarter", ["2020,Q3", "2020,Q4"], ["2020-07-01", "2020-10-01"]),
        ("year,month", ["2020,Jan", "2020,Feb"], ["2020-01-01", "2020-02-01"]),
        ("year,month", ["2020,12", "2021,1"], ["2020-12-01", "2021-01-01"]),
        ("year", ["1500", "1501"], ["1500-01-01", "1501-01-01"]),
        ("date", ["202011", "202012"], ["2020-11-01", "2020-12-01"]),
        ("date", ["45292", "45293"], ["2024-01-01", "2024-01-02"]),
        ("timestamp", ["1704067200000", "1704070800000"], ["2024-01-01", "2024-01-01 01:00"]),
        ("date,hour", ["2024-01-01,23", "2024-01-01,24"], ["2024-01-01 23:00", "2024-01-02"]),
        (
            "time,date",
            ["22.00.00,13/03/2004", "23.00.00,13/03/2004"],
            ["2004-03-13 22:00", "2004-03-13 23:00"],
        ),
        (
            "at",
            ["1/13/24 11:30 AM", "1/13/24 12:30 PM"],
            ["2024-01-13 11:30", "2024-01-13 12:30"],
        ),
        (
            "at",
            ["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"],
            ["2024-03-31 00:00Z", "2024-03-31 01:00Z"],
        ),
        (
            "at",
            ["2024-03-31 00:00:00+01:00", "2024-04-01 00:00:00+02:00"],
            ["2024-03-31", "2024-04-01"],
        ),
        (
            "date",
            ["01/11/2020", "01/12/2020", "01/01/2021", "01/02/2021"],
            ["2020-11-01", "2020-12-01", "2021-01-01", "2021-02-01"],
        ),
    ],
)
def test_time_stamps(read, names, stamps, expected):
    frame = read(f"{names},v\n" + "".join(f"{stamp},{i}.5\n" for i, stamp in enumerate(stamps)))
    assert list(frame.index) == [pd.Timestamp(stamp) for stamp in expected]
    assert list(frame) == ["v"]
    assert list(frame["v"]) == [i + 0.5 for i in range(len(stamps))]


def test_dates_in_unnamed_columns(read):
    frame = read("1990 11 3.5\n1990 12 4.5\n1991 1 5.5\n")
    assert list(frame.index) == list(pd.date_range("1990-11", periods=3, freq="MS"))
    assert list(frame["2"]) == [3.5, 4.5, 5.5]


@pytest.mark.parametrize(
    ("text", "message", "option", "values"),
    [
        ("d;v\n2024-01-01;1,234\n2024-01-02;5,678\n", "decimal=", {"decimal": "."}, [1234, 5678]),
        ("v\n987\n850\n640\n1.234\n", "decimal=", {"decimal": ","}, [987, 850, 640, 1234]),
        ("7,5\n2,1\n3,25\n", "one number or two", {"separator": ";"}, [7.5, 2.1, 3.25]),
        (
            "d,v\n02/01/2024,1\n01/02/2024,2\n",
            'date_format="%d/%m/%Y" or date_format="%m/%d/%Y"',
            {"date_format": "%m/%d/%Y"},
            [2, 1],
        ),
        ("v\n1\noff\n3\n", "line 3.*missing='off'", {"missing": "OFF"}, [1, NAN, 3]),
        ("date,v\n1-01,5\n1-02,6\n", "line 2.*time=False", {"time": False}, [5, 6]),
        ("d,v\n" + "2024-01-01,1\n" * 5, "repeat.*time=", {"time": False}, [1] * 5),
        ("v\nabout 1.5\n2.5\n3.5\n", "line 2.*header=2", {"header": 2}, [2.5, 3.5]),
    ],
)
def test_the_message_names_the_option_that_settles_it(read, text, message, option, values):
    with pytest.raises(ValueError, match=message):
        read(text)
    np.testing.assert_array_equal(read(text, **option).iloc[:, -1], values)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("date,v\n", {}, "no rows of numbers"),
        ("d,v\n2024-01-01,1,5\n2024-01-02,2,5\n", {}, "line 2 has 3 fields.*quote"),
        ("a b c\n1 2 3\n4 6\n7 8 9\n", {}, "line 3 has 2 fields"),
        ("d,v\n2024-02-28,1\n2024-02-30,2\n", {}, "line 3.*not a valid date"),
        ("d,v\n2024-02-27,1\n,2\n2024-02-29,2\n", {}, "line 3"),
        ("a;v\n1;1,5\n2;2.5\n3;3,5\n", {}, "line 3.*decimal mark"),
        ("v\n900\n1.5kg\n800\n", {}, "line 3.*unit"),
        (b"PK\x03\x04...", {}, "workbook"),
        (bytes(range(256)) * 4, {}, "not a text table"),
        ("<!DOCTYPE html>\n<p>404</p>", {}, "HTML"),
        (CLEAN, {"columns": "flow"}, "no column 'flow'.*'level'"),
        (CLEAN, {"columns": "date"}, "holds the time"),
        (CLEAN, {"columns": 7}, "no column 7"),
        (CLEAN, {"encoding": "ascii"}, "encoding="),
        (CLEAN, {"encoding": "nope"}, "unknown encoding"),
        (CLEAN, {"date_format": "%d/%m"}, "line 2.*date_format"),
        (CLEAN, {"header": 0}, "header must"),
        (CLEAN, {"decimal": ";"}, "decimal must"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_semicolons_decimal_commas_a_time_column_and_a_sentinel(read):
    text = (
        "Date;Time;CO(GT);T;;,,\r\n10/03/2004;22.00.00;2,6;13,6;;\r\n"
        "10/03/2004;23.00.00;-200;-1;;,\r\n11/03/2004;00.00.00;2;-200,0;;\r\n;;;;;,,\r\n"
    )
    frame = read(text)
    assert list(frame.index) == list(pd.date_range("2004-03-10 22:00", periods=3, freq="h"))
    assert frame.to_dict("list") == {"CO(GT)": [2.6, -200, 2], "T": [13.6, -1, -200]}
    assert "missing=-200" in read.said
    np.testing.assert_array_equal(read(text, "co(gt)", -200), [[2.6], [NAN], [2]])
    assert "1 in 'CO(GT)'; the first gap is at 2004-03-10 23:00" in read.said
    assert "marker" not in read.said


@pytest.mark.parametrize(
    ("values", "suspects"),
    [
        ([315.2, -99.99, 316.1, 317.0], ["-99.99"]),
        ([3, -999, -99, 5, 4], ["-999", "-99"]),
        ([3, 9999, 5, 4], ["9999"]),
        ([980, 999, 950, 920], []),
        ([-150, -200, 40, 120], []),
        ([0, 0, 0, 50, 51, 52, 53, 54], []),
        ([1, -1, 1, -1, -1, 1], []),
    ],
)
def test_only_values_that_stand_apart_are_suspected(read, values, suspects):
    assert list(read("v\n" + "\n".join(map(str, values)))["v"]) == values
    assert [line.rpartition("missing=")[2] for line in read.said.splitlines()] == suspects


def test_absent_business_days_are_reported_and_can_be_inserted(read):
    days = pd.bdate_range("2000-01-10", periods=15)
    rows = [f"{day:%m/%d/%Y},{i}.5" for i, day in enumerate(days) if i != 5]
    text = "\n".join(['Date,"3 Mo"', *rows[::-1]])
    assert len(read(text)) == 14
    assert "1 step(s) of 1 business day have no row, the first at 2000-01-17" in read.said
    frame = read(text, insert_gaps=True)
    assert list(frame.index) == list(days)
    np.testing.assert_array_equal(frame["3 Mo"], [NAN if i == 5 else i + 0.5 for i in range(15)])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("v\n1\n\n3\n", "1 empty row"),
        ("a,b\n1.5,2\n3.5,4\n5.5", "too few fields"),
        ("v\n1\n2\n3\nabout 4\n", "skipped line 5"),
        ("d,v\n2024-01-02,1\n2024-01-01,2\n2024-01-03,3\n", "sorted"),
        ("d,v\n2024-01-01,1\n2024-01-01,2\n2024-01-02,3\n", "repeat"),
        ("city,v\nOslo,1\nBergen,2\n", "left out.*'city'"),
    ],
)
def test_nothing_is_dropped_or_moved_in_silence(tmp_path, text, warning):
    (tmp_path / "f.csv").write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*missing values")
        with pytest.warns(UserWarning) as caught:
            read_series(tmp_path / "f.csv")
    assert pd.Series([str(each.message) for each in caught]).str.contains(warning).any()


def test_a_bad_cell_in_another_column_does_not_matter(read):
    assert list(read("a,b\n1.5,2\n2.5,oops\n3.5,4\n", columns=0)["a"]) == [1.5, 2.5, 3.5]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_npy(read):
    np.testing.assert_array_equal(read(npy(np.asfortranarray(VALUES))), VALUES)
    frame = read(npy(np.array([1, -99.99, 3], ">f4")), missing=-99.99)
    np.testing.assert_array_equal(frame, [[1], [NAN], [3]])
    for content, message in [
        (npy(VALUES)[:-8], "truncated"),
        (npy(VALUES)[:20], "damaged"),
        (npy(np.array([{}], dtype=object)), "real numbers"),
        (npy(np.zeros((2, 2, 2))), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content, name="series.npy")


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(st.floats(-1e9, 1e9) | st.just(NAN), min_size=4, max_size=20),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    step=st.sampled_from(["D", "B", "15min", "W", "ME", "QS", "YS"]),
)
def test_what_pandas_writes_is_read_back(tmp_path_factory, values, marks, step):
    index = pd.date_range("1995-03-01", periods=len(values), freq=step)
    frame = pd.DataFrame({"a": values, "b": np.arange(len(values)) + 0.5}, index)
    path = tmp_path_factory.getbasetemp() / "written.csv"
    frame.to_csv(path, sep=marks[0], decimal=marks[1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = read_series(path, ["a", "b"])
    assert list(result.index) == list(index)
    np.testing.assert_array_equal(result, frame)


def test_damaged_files_never_crash(read):
    generator = np.random.default_rng(0)
    sources = [text for text in SPELLINGS.values() if isinstance(text, str)]
    outcomes = set()
    for _ in range(150):
        text = list(sources[generator.integers(len(sources))][: generator.integers(1, 250)])
        for position in generator.integers(len(text), size=3):
            text[position] = generator.choice([*'\n,; "#-:/.09e', ""])
        try:
            outcomes.add(set(read("".join(text)).dtypes) == {np.dtype("float64")})
        except ValueError as error:
            assert type(error) is ValueError and "series.csv" in str(error)
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
