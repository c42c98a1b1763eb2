"""Files that are longer than the sample from which their layout is decided."""

import numpy as np
import pandas as pd
import pytest

from torch_eirc.io.files import _decoding as _text
from torch_eirc.io.files import _parse

ROWS, ODD = 900, 601
STAMPS = pd.date_range("2024-01-13", periods=ROWS, freq="h")
VALUES = np.stack([np.arange(ROWS) + 0.25, np.arange(ROWS) % 800 + 100], 1)
LINES = [
    f"{stamp:%d/%m/%Y %H:%M},{a},{b:.0f}" for stamp, (a, b) in zip(STAMPS, VALUES, strict=True)
]
WHEN = LINES[ODD].partition(",")[0]


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """Make short files span many blocks, and sample only their two ends."""
    monkeypatch.setattr(_text, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(_text, "HEAD_LINES", 40)
    monkeypatch.setattr(_text, "TAIL_LINES", 10)
    monkeypatch.setattr(_text, "sample_of", lambda lines, size: [])


def with_line(line):
    return "\n".join(["time,a,b", *LINES[:ODD], line, *LINES[ODD + 1 :], "Source: a gauge"])


@pytest.mark.parametrize(
    ("line", "values"),
    [
        (f"{WHEN},1.5,2.5", [1.5, 2.5]),
        (f'{WHEN},"1,234.5",7', [1234.5, 7]),
        (f"{WHEN},n/A,", [np.nan, np.nan]),
        (f"{WHEN},1.5", [1.5, np.nan]),
        (f"{WHEN},<1,2K", [0.5, 2000]),
        (f"{WHEN},1.5*,2,Provisional", [1.5, 2]),
        (f"{WHEN},1.5,2,,;", [1.5, 2]),
        (f"{WHEN}:00.000000000000000000000,1.5,2", [1.5, 2]),
        (f"{STAMPS[ODD]},1.5,2", [1.5, 2]),
        (f"#{WHEN},8,9\n{WHEN},1.5,2", [1.5, 2]),
        (f"time,a,b\n\n,,\nNA,NA,NA\n{WHEN},1.5,2", [1.5, 2]),
    ],
)
def test_a_late_irregular_line_is_read_rightly(read, line, values):
    frame, expected = read(with_line(line)), VALUES.copy()
    expected[ODD] = values
    assert list(frame.index) == list(STAMPS)
    np.testing.assert_array_equal(frame, expected)


@pytest.mark.parametrize(
    "line",
    [
        f"{WHEN},1,5,2",
        f'{WHEN},"1,5",2',
        f"{WHEN},1.5,1.234",
        f"{WHEN},True,2",
        f"{WHEN},1.5 kg,2",
        f"{WHEN};1.5;2",
        "02/14/2024 01:00,1.5,2",
        f"{WHEN}+02:00,1.5,2".replace("01:00", "25:00"),
        ",1.5,2",
        "time,b,a",
    ],
)
def test_or_refused_with_its_line(read, line):
    with pytest.raises(ValueError, match=rf"line {ODD + 2}\b"):
        read(with_line(line))


@pytest.mark.parametrize("start", [100, ODD, ROWS - 5])
@pytest.mark.parametrize(
    "change",
    [
        lambda line: line.replace(",", ";"),
        lambda line: line.replace(",", "\t"),
        lambda line: line + ",7",
        lambda line: ",".join(line.split(",")[::-1]),
    ],
)
def test_a_lasting_change_is_refused_where_it_starts(read, start, change):
    with pytest.raises(ValueError, match=rf"line {start + 2}\b"):
        read("\n".join(["time,a,b", *LINES[:start], *map(change, LINES[start:])]))


@pytest.mark.parametrize("start", [100, ROWS - 1])
def test_decimal_commas_that_start_late_do_not_pass_for_more_columns(read, start):
    later = [f"{row},5;{row},25" for row in range(start, ROWS)]
    with pytest.raises(ValueError, match=rf"line {start + 2}\b"):
        read("\n".join(["a,b,c", *["1.5,2.5,3"] * start, *later]))


def test_a_column_that_ends_is_refused_until_the_header_is_confirmed(read):
    short = [line.rpartition(",")[0] for line in LINES[ODD:]]
    text = "\n".join(["time,a,b", *LINES[:ODD], *short])
    with pytest.raises(ValueError, match=rf"line {ODD + 2} on.*header="):
        read(text)
    assert read(text, header=1).count().tolist() == [ROWS, ODD]


def test_a_late_short_row_is_told_from_a_gap(read):
    read(with_line(f"{WHEN},1.5,"))
    assert "too few" not in read.said
    read(with_line(f"{WHEN},1.5"))
    assert f"first on line {ODD + 2}, have too few" in read.said


@pytest.mark.parametrize("cell", ["0.30000000000000004", "1234.5678901234567", "8.7e-23"])
def test_a_late_number_keeps_its_last_digit(read, cell):
    assert read(with_line(f"{WHEN},{cell},2"))["a"].iloc[ODD] == float(cell)


def test_line_ends_that_were_converted_twice_beside_others(read):
    assert list(read("v\r\r\n1\r2\r\n3\r\r\n4\n")["v"]) == [1, 2, 3, 4] and not read.said


def test_a_footer_above_many_empty_rows(read):
    np.testing.assert_array_equal(read(with_line(LINES[ODD]) + "\n,," * 2000), VALUES)


def test_a_long_row_is_refused_wherever_a_block_starts(read):
    for row in range(100, 180):
        with pytest.raises(ValueError, match=f"line {row + 2} has 4 fields"):
            read("\n".join(["time,a,b", *LINES[:row], LINES[row] + ",7", *LINES[row + 1 : 200]]))


def test_plain_rows_are_left_to_pandas(read, monkeypatch):
    monkeypatch.delattr(_parse, "split_rows")
    monkeypatch.delattr("torch_eirc.io.columns._table.read_numbers")
    np.testing.assert_array_equal(read("# a log\n" + with_line(LINES[ODD])), VALUES)


def test_long_comments_cells_of_two_lines_and_a_late_column(read):
    rows = [f'{i}.5,"one\ntwo, 3",{"1.5" if i == 500 else ""}' for i in range(ROWS)]
    frame = read("\n".join([*["# é"] * 300, "a,note,b", *rows]))
    np.testing.assert_array_equal(frame["a"], np.arange(ROWS) + 0.5)
    assert frame["b"].dropna().to_dict() == {500: 1.5}


DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%Y", "%d-%b-%Y", "%Y%m%d", "%Y|%m|%d"]


@pytest.mark.parametrize("seed", range(120))
def test_tables_in_random_layouts_are_read_back(read, monkeypatch, seed):
    generator = np.random.default_rng(seed)

    def any_of(*options):
        return options[generator.integers(len(options))]

    monkeypatch.setattr(_text, "BLOCK_BYTES", any_of(997, 4096, 2**20))
    shape = any_of("plain", "plain", "stacked", "interleaved", "wide")
    separator, decimal = any_of(",.", ";,", ";.", "\t.", "\t,", "|.", " .", ",,")
    count, hourly = generator.integers(40, 150), shape != "wide" and any_of(True, False)
    stamps = pd.date_range("2019-12-20", periods=count, freq="5h" if hourly else "D")
    values = np.round(generator.normal(0, any_of(3, 5000), (3, count)), 2)
    values[:, 2:][generator.random((3, count - 2)) < any_of(0, 0.05)] = np.nan
    gap = any_of("NA", "n/a", "--", "NaN", "" if separator != " " else "?")
    style = any_of("{:.2f}", "{:,.2f}", "{:.8e}", "{:+.2f}", "${:.2f}", "{:.2f}*")
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    cells = [[gap if np.isnan(v) else style.format(v).translate(marks) for v in s] for s in values]
    spelling = any_of(*DATES[: 5 if shape == "wide" else None])
    spelling += any_of("|%H:%M", "|%H:%M:%S") * hourly
    times = [stamp.strftime(spelling).split("|") for stamp in stamps]
    names = ["Rok", "Kk", "Pv"] if "|%m" in spelling else ["date"]
    names += ["Klo"] * hourly
    steps, ids = range(count)[:: any_of(1, -1)], ["débit", "b", "c"]
    if shape == "plain":
        rows = [names + ids] + [times[t] + [each[t] for each in cells] for t in steps]
    elif shape == "wide":
        rows = [["name", *(times[t][0] for t in steps)]]
        rows += [[name, *(each[t] for t in steps)] for name, each in zip(ids, cells, strict=True)]
    else:
        places = [(s, t) for s in range(3) for t in steps]
        places = places if shape == "stacked" else [(s, t) for t in steps for s in range(3)]
        rows = [["name", *names, "y"]] + [[ids[s], *times[t], cells[s][t]] for s, t in places]
    quoted = any_of(True, False, False)
    lines = [separator.join(f'"{c}"' if quoted or separator in c else c for c in r) for r in rows]
    lines.insert(generator.integers(2, len(lines)), any_of("", "# restarted"))
    lines = [*any_of([], ["# made up"], ["A title", ""]), *lines, *any_of([], [""], ["The end"])]
    content = any_of("\n", "\r\n", "\r").join(lines)
    content = content.encode(any_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))

    frame = read(content, series=None if shape == "plain" else "débit")
    assert list(frame.index) == list(stamps)
    np.testing.assert_array_equal(frame, values.T if shape == "plain" else values[:1].T)
