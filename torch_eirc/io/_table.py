"""Finding the table among titles, comments, units and footers."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from ._numbers import is_missing, is_number
from ._split import WHITESPACE, Row, column_kinds, kind_of, sample_of, split_rows

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|totale|totaal|mean|average|avg|min|max|合计|合計|итого",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"|[(\[].*|.*[/%°$€£].*|-+|[kmcµnMG]?(m|s|g|l|L|V|A|W|Wh|Hz|Pa|J|N)|h|min|K|C|F|hPa|m?bar"
    r"|pp[mb]|deg\w*|UTC|USD|EUR|units?|count|(?i:[ymdhs]{2,4}([-.: ][ymdhs]{2,4})+)"
)


@dataclass
class Table:
    """Cells by column. A name is empty where the file gives none."""

    names: list[str]
    columns: list[tuple[str, ...]]
    lines: list[int]
    empty_rows: int


class _Layout:
    """What most rows look like, against which a single row is judged."""

    def __init__(self, rows: list[Row], markers: frozenset[str]) -> None:
        self.markers = markers
        sample = [row.cells for row in sample_of(rows, 200)]
        sample = [cells for cells in sample if "number" in map(kind_of, cells)]
        if not sample:
            raise ValueError(
                "found no rows of numbers; if the file has some, pass separator=CHARACTER"
            )
        # In a tie the later rows win, since what is not data mostly stands above it.
        self.width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
        sample = [cells for cells in sample if len(cells) == self.width]
        self.kinds = column_kinds(
            [cell for cell in column if not is_missing(cell, markers)]
            for column in zip(*reversed(sample), strict=True)
        )
        numbers = [cell for cell in sample[len(sample) // 2] if kind_of(cell) == "number"]
        self.has_units = not all(is_number(cell, bare=True) for cell in numbers)
        self.date = self.kinds.index("date") if "date" in self.kinds else None
        self.used = [column for column, kind in enumerate(self.kinds) if kind != "missing"]

    def kind(self, cell: str) -> str:
        if is_missing(cell, self.markers):
            return "missing"
        if kind_of(cell) == "number" and not (self.has_units or is_number(cell, bare=True)):
            return "text"  # a name such as "10 Yr"
        return kind_of(cell)

    def values(self, row: Row) -> list[str]:
        """Return the row's cells in the columns of numbers."""
        return [cell for cell, kind in zip(row.cells, self.kinds, strict=False) if kind == "number"]

    def fits(self, row: Row) -> bool:
        """Tell whether a row belongs to the data, even if it holds only gaps."""
        if self.date is not None:
            return len(row.cells) > self.date and kind_of(row.cells[self.date]) == "date"
        if _is_summary(row):
            return False
        kinds = set(map(self.kind, self.values(row)))
        if "number" not in kinds and "text" in map(self.kind, row.cells):
            return False
        return bool(kinds) and kinds <= {"number", "missing"}

    def is_typical(self, row: Row) -> bool:
        kinds = map(self.kind, self.values(row))
        return len(row.cells) >= self.width and self.fits(row) and "number" in kinds

    def is_named_by(self, cells: list[str]) -> bool:
        """Tell whether the cells name every column, but perhaps the first."""
        needed = self.used[1:] or self.used
        return all(column < len(cells) and cells[column] for column in needed)


def find_table(
    lines: list[str],
    separator: str,
    header: int | bool | None,
    markers: frozenset[str],
    notes: list[str],
) -> Table:
    """Return the table in a text file; `header` is the line of its names, or False for none."""
    everything = list(split_rows(lines, separator))
    rows = [row for row in everything if not row.comment and row.line > (header or 0)]
    layout = _Layout(rows, markers)
    start = next((i for i, row in enumerate(rows) if layout.is_typical(row)), None)
    if start is None:
        raise ValueError("found no row whose values are all numbers; check separator=CHARACTER")
    while start and layout.fits(rows[start - 1]):
        start -= 1

    names: list[str] = []
    if header:
        named = next((row for row in everything if row.line == header), None)
        if named is None:
            raise ValueError(f"header={header} names an empty line; lines count from 1")
        names = _uncommented(named)
        start = int(start > 0 and _is_units(rows[0]))
    elif header is None:
        above = [row for row in everything if row.line < rows[start].line]
        names, first_line = _find_names(above, rows[start:], layout, separator, lines, notes)
        start = next(i for i, row in enumerate(rows) if row.line >= first_line)
    elif start:
        notes.append(f"skipped what stands above line {rows[start].line}")

    body = _without_footer(rows[start:], layout, notes)
    body = [row for row in body if row.cells != names]  # files joined end to end repeat the names
    if len(body) + bool(names) < 2:
        raise ValueError("found no rows of numbers below the first line")
    top = max((row.line for row in everything if row.line < body[0].line), default=0)
    span = lines[top if names else body[0].line : body[-1].line]
    empty_rows = sum(not line.strip(' \t,;"') for line in span)
    return _align(names, body, layout, separator, empty_rows, notes)


def _uncommented(row: Row) -> list[str]:
    if not row.comment:
        return row.cells
    first = row.cells[0].lstrip("#%/ ")
    return [first, *row.cells[1:]] if first else row.cells[1:]


def _is_summary(row: Row) -> bool:
    return bool(_SUMMARY.fullmatch(next(filter(None, row.cells)).rstrip(":")))


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.cells)


def _repeats(row: Row) -> int:
    """Count the cells that repeat, as a ticker does below a row of names."""
    words = [cell for cell in row.cells if kind_of(cell) == "text"]
    return len(words) - len(set(words))


def _find_names(
    above: list[Row],
    data: list[Row],
    layout: _Layout,
    separator: str,
    lines: list[str],
    notes: list[str],
) -> tuple[list[str], int]:
    """Return the column names and the line on which the data starts."""
    first = data[0]
    if layout.date is None and len(data) > 1 and _is_numbered_header(first, data[1], notes):
        return first.cells, data[1].line

    def names_in(row: Row) -> list[str]:
        cells = _uncommented(row)
        if row.comment and len(cells) < len(row.cells) == layout.width and separator != WHITESPACE:
            return row.cells  # a first column that is called "#"
        if separator != WHITESPACE:
            return cells
        aligned = re.split(r"\s{2,}|\t", lines[row.line - 1].strip("#%/ \t"))
        options = [cells, aligned]
        if _has_unnamed_index(cells, data):
            options += [["", *cells], ["", *aligned]]
        return next((option for option in options if len(option) == layout.width), [])

    plain = [row for row in above if not row.comment]
    full = [row for row in plain if layout.is_named_by(names_in(row))]
    if full and plain[-1].line - full[-1].line <= 3:
        chosen = full.pop()
        while full and chosen.line - full[-1].line == 1:
            if not (_is_units(chosen) or _repeats(chosen) > _repeats(full[-1])):
                break
            chosen = full.pop()
        stacked = bool(full) and chosen.line - full[-1].line == 1
        for row in plain[plain.index(chosen) :]:
            if _holds_data(row, layout, stacked or row is not chosen):
                raise ValueError(
                    f"line {row.line} ({lines[row.line - 1][:60]!r}) is neither clearly names nor "
                    f"clearly data; correct it, or pass header={row.line} if it holds the names"
                )
        if stacked and layout.date is None:
            notes.append(
                f"took line {chosen.line} for the names and skipped the line above it; "
                "if that is wrong, pass header=LINE"
            )
        return names_in(chosen), first.line

    if plain and sum(map(bool, plain[-1].cells)) > 1 and separator != WHITESPACE:
        cells = plain[-1].cells
        if separator != "," and _has_unnamed_index(cells, data) and len(cells) + 1 == layout.width:
            return ["", *cells], first.line
        if not _holds_data(plain[-1], layout, True):
            return cells, first.line
    for row in [row for row in above if row.comment][:-3:-1]:
        cells = names_in(row)
        prose = any(":" in cell or len(cell.split()) > min(3, layout.width) for cell in cells)
        if len(cells) == layout.width and all(cells) and not prose and not _is_units(row):
            return cells, first.line
    if plain:
        notes.append(
            f"skipped line {plain[-1].line}, which does not name each of the {layout.width} "
            "columns; if names stand elsewhere, pass header=LINE"
        )
    return [], first.line


def _is_numbered_header(first: Row, second: Row, notes: list[str]) -> bool:
    """Recognise the names 0, 1, 2 that pandas writes for a frame made from an array."""
    cells = first.cells if first.cells[0] else first.cells[1:]
    if cells != [str(number) for number in range(len(cells))]:
        return False
    if not first.cells[0]:
        return True
    if len(cells) < 2 or not all(re.search(r"\d[.,]\d", cell) for cell in second.cells):
        return False
    named = len(cells) > 2
    reading, remedy = ("names", False) if named else ("data", first.line)
    notes.append(f"took line {first.line} for {reading}; if that is wrong, pass header={remedy}")
    return named


def _has_unnamed_index(names: list[str], data: list[Row]) -> bool:
    """Tell whether rows may start with a label that has no name above it, as R writes them."""
    first = data[0].cells
    if kind_of(first[0]) == "date":
        split_stamp = len(first) > 1 and kind_of(first[1]) == "clock"
        return split_stamp or not re.search("date|time", "".join(names[:1]), re.IGNORECASE)
    labels = [row.cells[0] for row in data[:3]]
    return labels in (["0", "1", "2"], ["1", "2", "3"])


def _holds_data(row: Row, layout: _Layout, has_rival: bool) -> bool:
    """Tell whether would-be names look like a damaged row of data.

    Whole numbers, such as years, are fair names unless another line could be the header.
    """
    values = layout.values(row)
    numbers = [cell for cell in values if re.fullmatch(r"[-+]?\d[\d.,]*", cell)]
    if not has_rival:
        return layout.date is None and not all(map(str.isdecimal, numbers))
    return bool(numbers) or all(re.search(r"(?<![\w.])\d+[.,]\d", cell) for cell in values)


def _without_footer(rows: list[Row], layout: _Layout, notes: list[str]) -> list[Row]:
    end = len(rows)
    while end and not layout.fits(rows[end - 1]):
        end -= 1
    for row in rows[end:]:
        numbers = re.search(r"\d", "".join(layout.values(row)))
        if layout.date is None or (numbers and not _is_summary(row)):
            text = " ".join(row.cells).strip()[:60]
            notes.append(f"skipped line {row.line} ({text!r}) and what follows it as a footer")
            break
    return rows[:end]


def _align(
    names: list[str],
    rows: list[Row],
    layout: _Layout,
    separator: str,
    empty_rows: int,
    notes: list[str],
) -> Table:
    """Give every row the same width, refusing where values could land in the wrong column."""
    width = len(names) or layout.width
    needed = min(width, layout.used[-1] + 1)
    short = []
    for row in rows:
        count = len(row.cells)
        if count == width:
            continue
        if any(row.cells[width:]) or (count < width and separator == WHITESPACE):
            cause = (
                "quote numbers that hold commas" if separator == "," else "fill or mark each gap"
            )
            raise ValueError(
                f"line {row.line} has {count} fields where {width} are expected; {cause}, "
                "or pass separator=CHARACTER or header=LINE"
            )
        if count < needed:
            short.append(row.line)
        row.cells[:] = row.cells[:width] + [""] * (width - count)
    if short:
        notes.append(
            f"{len(short)} row(s), first on line {short[0]}, have too few fields; "
            "their last columns count as missing"
        )
    names = [" ".join(unicodedata.normalize("NFC", name).split()) for name in names]
    columns = list(zip(*(row.cells for row in rows), strict=True))
    return Table(names or [""] * width, columns, [row.line for row in rows], empty_rows)
