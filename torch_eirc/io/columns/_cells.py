"""Columns of text as arrays of bytes, grouped so that Python sees each spelling only once."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

LONGEST_CELL = 256  # bytes; what is longer is prose, and is cut
_CHUNK = 2**16
_LEADS_OTHER_DIGITS = [0xD9, 0xDB, 0xE0, 0xEF]  # in UTF-8: Arabic, Indic and full-width ones


class BadCell(ValueError):
    """A problem with the cell in `row`, to which the caller adds the line and the column."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(problem)
        self.row = int(row)


def require(valid: np.ndarray, problem: str) -> None:
    if not valid.all():
        raise BadCell(int(valid.argmin()), problem)


def sample_of(items: Sequence | np.ndarray, size: int = 100) -> list:
    """Return evenly spread items, so that a long preamble cannot outvote the data."""
    return list(items[:: len(items) // size + 1])


def disorder(values: np.ndarray) -> float:
    """Return the share of steps that go against the main direction."""
    steps = np.diff(values)
    return min((steps > 0).sum(), (steps < 0).sum()) / len(values)


def one_way(steps: np.ndarray) -> bool:
    return bool((steps > 0).all() or (steps < 0).all())


def encode(cells: Iterable[str]) -> np.ndarray:
    return np.array([cell.encode()[:LONGEST_CELL] for cell in cells], dtype="S")


def decode(cell: bytes) -> str:
    return cell.decode(errors="ignore").strip()


def bytes_of(cells: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(cells).view(np.uint8).reshape(len(cells), cells.itemsize)


def factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct cells as they appear; return each row's number and each one's first row.

    pandas would make a Python object of every cell, so it gets them as integers, 8 bytes at a time.
    """
    padded = cells.astype(f"S{(cells.itemsize + 7) // 8 * 8}", copy=False)
    codes = group_codes(bytes_of(padded).view(np.uint64).T)
    return codes, first_rows(codes)


def group_codes(columns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Number the distinct rows of some columns of integers, in the order of their appearance."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if (column != column[0]).any():
            own, distinct = pd.factorize(column)
            codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
    return codes


def first_rows(codes: np.ndarray) -> np.ndarray:
    """Return where each code first stands, given that they are numbered in that order."""
    highest = codes if (codes[1:] >= codes[:-1]).all() else np.maximum.accumulate(codes)
    return np.searchsorted(highest, np.arange(highest[-1] + 1))


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
    return np.split(order, np.bincount(codes).cumsum()[:-1])


def by_shape(
    cells: np.ndarray, leading_zeros: bool = False
) -> Iterator[tuple[np.ndarray, str, np.ndarray]]:
    """Group cells that differ only in their digits, or also in `leading_zeros`.

    Yields each group's rows, its first cell, and its digits as a (rows, digits) array.
    """
    for start in range(0, len(cells), _CHUNK):
        chunk = cells[start : start + _CHUNK]
        if bytes_of(chunk).max() > 127 and np.isin(bytes_of(chunk), _LEADS_OTHER_DIGITS).any():
            chunk = encode(re.sub(r"\d", lambda d: str(int(d[0])), decode(cell)) for cell in chunk)
        characters = bytes_of(chunk)
        digits = characters - np.uint8(ord("0"))
        is_digit = digits < 10
        shapes = characters - digits * is_digit
        if leading_zeros:
            leads = is_digit & (np.cumsum(is_digit, axis=1, dtype=np.uint8) == 1)
            shapes += leads & (digits > 0)
        for rows in rows_by_code(factorize(shapes.view(chunk.dtype).ravel())[0]):
            own = digits if len(rows) == len(chunk) else digits[rows]
            yield start + rows, decode(chunk[rows[0]]), own[:, is_digit[rows[0]]]
