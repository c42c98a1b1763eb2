"""Archives, workbooks and Parquet, and the limits of size and memory."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from torch_eirc import read_series
from torch_eirc.io.files import _source

FRAME = pd.DataFrame(
    {"flow": [987, 1.234, np.nan, 850], "level": [0.1, 0.25, 3, 4]},
    pd.date_range("2024-01-01", periods=4, freq="12h", name="when"),
)
TEXT = FRAME.to_csv(float_format="%.4f").encode()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook():
    pytest.importorskip("openpyxl")
    stream = io.BytesIO()
    with pd.ExcelWriter(stream, engine="openpyxl") as book:
        pd.DataFrame({"n": [7, 8]}).to_excel(book, sheet_name="Cover", index=False)
        FRAME.to_excel(book, sheet_name="Data", startrow=3, startcol=1)
        book.sheets["Data"]["A1"] = "Gauge 12,\nhalf-daily"
    return stream.getvalue()


def parquet(frame=FRAME):
    pytest.importorskip("pyarrow")
    return frame.to_parquet()


PACKED = {
    "gz": lambda: gzip.compress(TEXT),
    "bz2": lambda: bz2.compress(TEXT, 1),
    "xz": lambda: lzma.compress(TEXT),
    "zip": lambda: zipped({"Metadata_a.csv": TEXT * 3, "__MACOSX/a": b"1" * 999, "a.csv": TEXT}),
    "xlsx": workbook,
    "xlsx.zip": lambda: zipped({"a.xlsx": workbook()}),
    "parquet": parquet,
}


@pytest.mark.parametrize("kind", PACKED)
def test_the_content_tells_the_format(read, kind):
    content = PACKED[kind]()
    frame = read(content, name="download")
    assert (list(frame), list(frame.index)) == (list(FRAME), list(FRAME.index))
    np.testing.assert_array_equal(frame, FRAME)
    with pytest.raises(ValueError, match="damaged"):
        read(content[:-30])


def test_choosing_a_sheet_or_a_member(read):
    archive = zipped({"Cover": "n\n7\n8\n", "Data": TEXT})
    for make in (lambda: archive, workbook):
        assert list(read(make())) == list(FRAME)
        assert "sheet=NAME chooses among 'Cover'" in read.said
        assert list(read(make(), sheet="Cover")["n"]) == [7, 8]
        with pytest.raises(ValueError, match=r"no 'x' for sheet.*'Cover', 'Data'"):
            read(make(), sheet="x")
    with pytest.raises(ValueError, match="leave out sheet"):
        read(TEXT, sheet="Data")


def test_stacked_parquet_with_a_time_zone(read):
    stamps = pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Berlin")
    long = pd.DataFrame({"unique_id": [*"ab"] * 6, "ds": stamps.repeat(2), "y": range(12)})
    frame = read(parquet(long.astype({"unique_id": "category", "y": "Int32"})), series="b")
    assert list(frame.index) == list(stamps)
    assert frame.to_dict("list") == {"y": [1, 3, 5, 7, 9, 11]}


@pytest.mark.parametrize(
    ("content", "module", "message"),
    [
        (zipped({"xl/workbook.xml": ""}), "openpyxl", r"openpyxl.*\[excel\]"),
        (b"\xd0\xcf\x11\xe0", "xlrd", r"xlrd.*\[excel\]"),
        (b"PAR1", "pyarrow.parquet", r"pyarrow.*\[parquet\]"),
    ],
    ids=["xlsx", "xls", "parquet"],
)
def test_a_missing_package_is_named(read, monkeypatch, content, module, message):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=message):
        read(content)


def test_a_file_above_the_limit_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(2_000_000_001)
    with pytest.raises(ValueError, match="size limit of 2 GB"):
        read_series(tmp_path / "big.csv")


@pytest.mark.parametrize("pack", [gzip.compress, lambda text: zipped({"a.csv": text})])
def test_the_limit_counts_what_is_unpacked(read, monkeypatch, pack):
    monkeypatch.setattr(_source, "SIZE_LIMIT", 10_000)
    assert len(read(pack(b"1.5\n" * 2500))) == 2500
    with pytest.raises(ValueError, match="size limit"):
        read(pack(b"1.5\n" * 2501))


def test_too_little_memory_gets_a_message(read, monkeypatch):
    assert _source.free_memory() > 1e6
    with monkeypatch.context() as patch:
        patch.setattr(_source, "free_memory", lambda: 10**7)
        with pytest.raises(MemoryError, match=r"series.csv: not enough memory.*0.01 GB are free"):
            read("1.5\n" * 200_000)

    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(pd, "read_csv", exhausted)
    with pytest.raises(MemoryError, match=r"series\.csv: not enough memory"):
        read(TEXT)
