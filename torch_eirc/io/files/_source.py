"""Opening a file: archives, workbooks, Parquet and `.npy`, within the limits of size and memory."""

import bz2
import gzip
import importlib
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np
import pandas as pd
import torch

from ..._checks import total_memory
from ..._lazy import explaining_extras
from ..columns._vocabulary import listing

SIZE_LIMIT = 2_000_000_000

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FORMATS = {
    b"PK\x03\x04": "xlsx",  # other archives have been unpacked by then
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
}
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)
_NOT_DATA = re.compile(r"(^|/)(\.|__MACOSX|meta|readme|licen[cs]e)|(/|\.pdf|\.html?)$", re.I)


def check_size(size: float) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"the data is above the size limit of {SIZE_LIMIT / 1e9:g} GB, counted unpacked; "
            "cut it down, or load it yourself and pass the array"
        )


def free_memory() -> float:
    """Bytes that can still be had; where the system does not tell, all that there are."""
    free = total_memory(torch.device("cpu"))
    with suppress(OSError, IndexError):
        available = re.findall(r"MemAvailable: +(\d+)", Path("/proc/meminfo").read_text())
        limit, free = free, min(free, 1024 * int(available[0]))
        in_use = re.findall(r"^anon (\d+)", Path("/sys/fs/cgroup/memory.stat").read_text())
        free = min(free, limit - int(in_use[0]))  # a container has less than its machine
    return free


def check_memory(size: float) -> None:
    if size > (free := free_memory()):
        raise MemoryError(f"it needs about {size / 1e9:.2f} GB, and {free / 1e9:.2f} GB are free")


@contextmanager
def open_data(path: Path, sheet: str | None, notes: list[str]) -> Iterator[tuple[IO[bytes], str]]:
    """Yield the unpacked content, which can be read more than once, and its format."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory; name a file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    check_size(path.stat().st_size)
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
            if not file.seekable():
                file = _in_memory(file)
            archived = _start(file).startswith(b"PK\x03\x04") and not _is_workbook(file)
            if archived:
                file = stack.enter_context(_member(zipfile.ZipFile(file), sheet, notes))
            for magic, unpack in _COMPRESSED.items():
                if _start(file).startswith(magic):
                    file = stack.enter_context(unpack(file))
            start = _start(file)
            kinds = [kind for magic, kind in _FORMATS.items() if start.startswith(magic)]
            kind = kinds[0] if kinds else "npy" if path.suffix.lower() == ".npy" else "text"
            if sheet is not None and not archived and kind not in ("xls", "xlsx"):
                raise ValueError("this is no workbook or zip archive; leave out sheet=...")
            yield (file if kind == "text" else _in_memory(file)), kind
    except _DAMAGE as error:
        raise ValueError(f"the workbook or archive is damaged or truncated ({error})") from None


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def _in_memory(file: IO[bytes]) -> io.BytesIO:
    content = io.BytesIO()
    while chunk := file.read(2**24):
        content.write(chunk)
        check_size(content.tell())
        check_memory(content.tell())
    content.seek(0)
    return content


def _is_workbook(file: IO[bytes]) -> bool:
    names = zipfile.ZipFile(file).namelist()
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise ValueError("this kind of workbook is not read; save it as .xlsx or CSV")
    return "xl/workbook.xml" in names


def _member(archive: zipfile.ZipFile, wanted: str | None, notes: list[str]) -> IO[bytes]:
    sizes = {member.filename: member.file_size for member in archive.infolist()}
    if wanted is None:
        sizes = {name: size for name, size in sizes.items() if not _NOT_DATA.search(name)} or sizes
    name = _choose(sizes, wanted, notes)
    check_size(sizes[name])
    try:
        return archive.open(name)
    except RuntimeError:
        raise ValueError(f"{name!r} is encrypted or packed in a rare way; unpack it") from None


def _choose(sizes: dict[str, int], wanted: str | None, notes: list[str]) -> str:
    """Return the wanted sheet or member, or else the largest."""
    if wanted is not None:
        if wanted not in sizes:
            raise ValueError(f"no {wanted!r} for sheet=...; the file has {listing(sizes)}")
        return wanted
    largest = max(sizes, key=sizes.__getitem__)
    if others := [name for name, size in sizes.items() if size and name != largest]:
        notes.append(f"read {largest!r}, the largest; sheet=NAME chooses among {listing(others)}")
    return largest


def _require(module: str) -> ModuleType:
    with explaining_extras("this file"):
        return importlib.import_module(module)


@contextmanager
def _damage_reported(what: str) -> Iterator[None]:
    """Other libraries' parsers let errors of any type through."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"{what} ({error})") from None


def workbook_as_text(file: IO[bytes], kind: str, sheet: str | None, notes: list[str]) -> IO[bytes]:
    """Return a sheet as tab-separated lines, since it has titles and footers as text files do."""
    engine = "openpyxl" if kind == "xlsx" else "xlrd"
    _require(engine)
    if kind == "xlsx":
        if not _is_workbook(file):
            raise ValueError("the archive holds another archive; unpack it")
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        check_size(size)
        check_memory(4 * size)
    with _damage_reported("the workbook is damaged or encrypted"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles and engines, never about the data
        sheets = pd.read_excel(
            file,
            sheet_name=None,
            header=None,
            dtype=object,
            na_filter=False,
            engine=engine,
            engine_kwargs={"logfile": io.StringIO()} if kind == "xls" else None,
        )
    filled = {name: int((cells != "").sum().sum()) for name, cells in sheets.items()}
    cells = sheets[_choose(filled, sheet, notes)].map(_as_text)
    return io.BytesIO(cells.to_csv(sep="\t", header=False, index=False).encode())


def _as_text(cell: object) -> str:
    text = " ".join(str(cell).split())
    if isinstance(cell, float) and re.search(r"\.\d{3}$", text):
        return text + "0"  # so that 1.234 cannot be taken for thousands
    return text


def load_parquet(file: IO[bytes]) -> pd.DataFrame:
    """Return the table, with a stored index as its first columns."""
    parquet = _require("pyarrow.parquet")
    with _damage_reported("the Parquet file is damaged or truncated"):
        about = parquet.read_metadata(file)
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    size = max(stored, 8 * about.num_rows * about.num_columns)
    check_size(size)
    check_memory(4 * size)
    with _damage_reported("the Parquet file is damaged or truncated"):
        frame = pd.read_parquet(file, engine="pyarrow")
    if frame.empty:
        raise ValueError("the file is empty")
    row_numbers = frame.index.dtype.kind in "iu" and frame.index.name is None
    return frame if row_numbers else frame.reset_index(allow_duplicates=True)


def load_array(file: IO[bytes]) -> np.ndarray:
    """Return the (steps, columns) float64 array in a `.npy` file, never unpickling."""
    with _damage_reported("the .npy file is damaged, truncated or not real numbers"):
        array = np.lib.format.read_array(file, allow_pickle=False)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            "expected real numbers of shape (steps,) or (steps, columns), "
            f"got {array.dtype} of shape {array.shape}"
        )
    check_memory(16 * array.size)
    return array.reshape(len(array), -1).astype(np.float64, copy=False)
