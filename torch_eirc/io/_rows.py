"""Tables of results, one dict a row, as CSV text."""

import csv
import io
from collections.abc import Iterable
from typing import Any

_TEXT_COLUMNS = {"label", "task", "sweep_id", "torch_eirc_version", "torch_version"}
_WORDS = {"": None, "True": True, "False": False}


def to_csv(lines: Iterable[Iterable[Any]]) -> str:
    """Return CSV text in which floats keep every digit."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()


def from_csv(text: str) -> list[dict[str, Any]]:
    """Return the rows of CSV text with a header, with numbers, booleans and None restored."""
    header, *lines = csv.reader(io.StringIO(text))
    for number, line in enumerate(lines, start=2):
        if len(line) != len(header):
            raise ValueError(f"line {number} has {len(line)} fields, not {len(header)}; delete it")
    return [dict(zip(header, map(_parse, header, line), strict=True)) for line in lines]


def _parse(column: str, cell: str) -> Any:
    if column in _TEXT_COLUMNS:
        return cell or None
    for kind in (int, float):
        try:
            return kind(cell)
        except ValueError:
            continue
    return _WORDS.get(cell, cell)
