"""A text's dialect, which splits its lines into cells: separator, quotes and comments."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..columns._cells import sample_of
from ..columns._numbers import MARKERS, is_number
from ..time._patterns import kind_of

WHITESPACE = " "
ONE_COLUMN = "\n"

_COMMENT = re.compile(r'\s*"?(#|%|//|```|~~~)')
_RULE = re.compile(r"[\s|:+]*[-=_]{3}[-=_\s|:+]+")
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WORD = re.compile(
    rf'"([^"]*)"|((?:(?:\d\d? {_MONTH}|{_MONTH} \d\d?,) \d{{4}}(?!\S))|\d[\d:]+ [AP]M\b|[^ \t]+)'
)
LINES_IN_A_CELL = 20


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]
    comment: bool


def split_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Yield the rows that hold anything, with their cells trimmed."""
    position = 0
    while position < len(lines):
        line, number = lines[position], position + 1
        position += 1
        comment = is_comment(line)
        if _RULE.fullmatch(line) or _DECLARATION.fullmatch(line):
            continue
        if separator == WHITESPACE:
            words = _WORD.findall(line if comment else line.partition(" # ")[0])
            cells = [quoted or bare for quoted, bare in words]
        else:
            # A spreadsheet that saves a file again pads it with its own separator.
            line = line.rstrip(",;".replace(separator, ""))
            if '"' not in line or comment:
                cells = line.replace('"', "").split(separator)
            else:
                following = lines[position : position + LINES_IN_A_CELL]
                cells, used = _split_quoted(line, following, separator)
                position += used
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(number, cells, comment)


def is_blank(line: str) -> bool:
    return not line.strip(' \t,;"')


def is_comment(line: str) -> bool:
    if not _COMMENT.match(line):
        return False
    return re.split(r"[\s,;|]", line.strip())[0].strip('"').casefold() not in MARKERS


def _split_quoted(line: str, following: Sequence[str], separator: str) -> tuple[list[str], int]:
    """Return the cells, and how many further lines a quoted cell ran over."""
    if separator == ONE_COLUMN:
        return [line.strip().strip('"')], 0
    closed = line.count('"') % 2 == 0
    source = [line] if closed else [f"{each}\n" for each in (line, *following)]
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True, strict=not closed)
    try:
        return next(reader), reader.line_num - 1
    except csv.Error:
        return line.split(separator), 0  # a stray quote must not swallow the rows below


def choose_separator(lines: Sequence[str], decimal: str | None) -> str:
    """Return the separator that leaves the most digits in cells that are numbers or dates."""
    for line in lines[:3]:
        if declared := _DECLARATION.fullmatch(line):
            return declared[1]
    content = [line for line in lines if not is_blank(line) and not is_comment(line)]
    sample = [line[:2000] for line in sample_of(content, 60)]

    def score(separator: str) -> int:
        rows = [row.cells for line in sample for row in split_rows([line], separator)]
        if separator != ONE_COLUMN and 2 * sum(len(cells) > 1 for cells in rows) < len(rows):
            return -1
        values = [cell for cells in rows for cell in cells if kind_of(cell) != "text"]
        return sum(map(str.isdigit, "".join(values)))

    scores: dict[str, float] = {each: score(each) for each in ("\t", ";", "|", ",")}
    scores[ONE_COLUMN] = score(ONE_COLUMN) - 0.5
    # Spaces also free the digits inside text, so they must win by a margin.
    spaces = score(WHITESPACE)
    best = max(scores, key=scores.__getitem__)
    margin = 1 if best == ONE_COLUMN else 1.2
    if spaces > 0 and spaces >= margin * scores[best] and not _splits_names(content, sample, best):
        best = WHITESPACE
    if best in (",", WHITESPACE) and _is_one_column(content, best, decimal):
        return ONE_COLUMN
    return best


def _splits_names(lines: list[str], sample: list[str], separator: str) -> bool:
    """Tell whether an early line parts into as many names as the rows have cells."""
    widths = Counter(len(row.cells) for row in split_rows(sample, separator))
    width = max(widths, key=widths.__getitem__, default=1)
    return width > 1 and any(
        len(row.cells) == width and set(map(kind_of, row.cells)) == {"text"}
        for row in split_rows(lines[:20], separator)
        if not re.search(r"\d,\d", lines[row.line - 1])
    )


def _is_one_column(lines: list[str], separator: str, decimal: str | None) -> bool:
    """Settle whether lines such as `12,5` or `1 234` hold one number or two."""
    start = next((i for i, line in enumerate(lines) if is_number(line.strip())), len(lines))
    body = [line.strip() for line in lines[start : start + 500]]
    whole = [line for line in body if is_number(line)]
    if not whole or whole == [",0"] or start > len(body) + 3:  # pandas names a bare Series ",0"
        return False
    others = [line for line in lines[:start] + body if not is_number(line.strip())]
    split = [row.cells for row in split_rows(others, separator)]
    if any(len(cells) > 1 and set(map(kind_of, cells)) <= {"number", "missing"} for cells in split):
        return False
    rows = [row.cells for row in split_rows(whole, separator)]
    if all(len(cells) == 1 for cells in rows):
        return False  # they are quoted, or there is nothing to split
    names = next(split_rows([lines[start - 1]], separator)).cells if start else []
    widths = {len(cells) for cells in rows}
    if widths == {len(names)} and separator == ",":
        return False
    if len(widths) > 1 or (decimal == "," and separator == ","):
        return True
    firsts = [cells[0] for cells in rows]
    if len(firsts) > 2 and all(map(str.isdecimal, firsts)):
        steps = {int(b) - int(a) for a, b in pairwise(firsts)}
        if len(steps) == 1 and steps != {0} and len(names) != 1:
            return False  # a counter or a year
    if len(names) == 1 or any(re.match(r"0\d", cells[1]) or cells[0] == "-0" for cells in rows):
        return True
    if separator == WHITESPACE:
        return False
    raise ValueError(
        f'lines such as {whole[0]!r} may hold one number or two; pass separator="," for two '
        'columns, or separator=";" for one'
    )
