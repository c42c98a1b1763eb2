"""Finding a table's column names among titles, comments and rows of units."""

import re
from itertools import pairwise, takewhile, zip_longest

from ..columns._vocabulary import may_name_time, month_number
from ..time._patterns import kind_of
from ..time._wide import period_columns
from ._dialect import WHITESPACE, Row
from ._schema import Schema

_UNIT = re.compile(
    r"|[(\[].*|.*[/%°$€£].*|-+|[kmcµnMG]?(m|s|g|l|L|V|A|W|Wh|Hz|Pa|J|N)|h|min|K|C|F|hPa|m?bar"
    r"|pp[mb]|deg\w*|UTC|USD|EUR|units?|count|\d+[sdn]|(?i:[ymdhs]{2,4}([-.: ][ymdhs]{2,4})+)"
)


def uncommented(row: Row) -> list[str]:
    if not row.comment:
        return row.cells
    first = row.cells[0].lstrip("#%/ ")
    return [first, *row.cells[1:]] if first else row.cells[1:]


def is_units(row: Row) -> bool:
    from_logger = row.cells[:2] == ["TS", "RN"]  # the units of its time stamp and record number
    return from_logger or all(_UNIT.fullmatch(cell) for cell in row.cells)


def _repeats(row: Row) -> int:
    """Count the cells that repeat, as a ticker does below a row of names."""
    words = [cell for cell in row.cells if kind_of(cell) == "text"]
    return len(words) - len(set(words))


def find_names(
    above: list[Row],
    data: list[Row],
    schema: Schema,
    separator: str,
    lines: list[str],
    notes: list[str],
) -> tuple[list[str], int]:
    """Return the column names and the line on which the data starts."""
    first = data[0]
    if schema.date is None and len(data) > 1 and _is_numbered_header(first, data[1], notes):
        return first.cells, data[1].line

    def names_in(row: Row) -> list[str]:
        cells = uncommented(row)
        if row.comment and len(cells) < len(row.cells) == schema.width and separator != WHITESPACE:
            return row.cells  # a first column that is called "#"
        if separator != WHITESPACE:
            return cells
        aligned = re.split(r"\s{2,}|\t", lines[row.line - 1].strip("#%/ \t"))
        options = [cells, aligned]
        if _has_unnamed_index(cells, data):
            options += [["", *cells], ["", *aligned]]
        return next((option for option in options if len(option) == schema.width), [])

    plain = [row for row in above if not row.comment]
    full = [row for row in plain if schema.is_named_by(names_in(row))]
    if full and plain[-1].line - full[-1].line <= 3:
        chosen = full.pop()
        while full and chosen.line - full[-1].line == 1:
            if not (is_units(chosen) or _repeats(chosen) > _repeats(full[-1])):
                break
            chosen = full.pop()
        stacked = bool(full) and chosen.line - full[-1].line == 1
        for row in plain[plain.index(chosen) :]:
            if _holds_data(row, schema, stacked or row is not chosen):
                raise ValueError(
                    f"line {row.line} ({lines[row.line - 1][:60]!r}) is neither clearly names nor "
                    f"clearly data; correct it, or pass header={row.line} if it holds the names"
                )
        if stacked and schema.date is None:
            notes.append(
                f"took line {chosen.line} for the names and skipped the line above it; "
                "if that is wrong, pass header=LINE"
            )
        return _completed(names_in(chosen), chosen, plain, schema), first.line

    if plain and sum(map(bool, plain[-1].cells)) > 1 and separator != WHITESPACE:
        cells = plain[-1].cells
        if separator != "," and _has_unnamed_index(cells, data) and len(cells) + 1 == schema.width:
            return ["", *cells], first.line
        if not _holds_data(plain[-1], schema, True):
            return _completed(cells, plain[-1], plain, schema), first.line
    comments = [row for row in above if row.comment][:-3:-1]
    if len({len(row.cells) for row in comments}) == 1 and "/" in "".join(comments[0].cells[1:]):
        comments.sort(key=lambda row: "".join(row.cells).count("/"))  # m/s is a unit
    for row in comments:
        cells = names_in(row)
        prose = any(":" in cell or len(cell.split()) > min(3, schema.width) for cell in cells)
        if len(cells) == schema.width and all(cells) and not prose and not is_units(row):
            return cells, first.line
    steps = [str(step) for step in range(1, max(schema.width, 13))]
    if len(data) > 1 and kind_of(first.cells[0]) == "text" and first.cells[1:] == steps:
        notes.append(f"took line {first.line} for names; if that is wrong, pass header=False")
        return first.cells, data[1].line
    if plain:
        notes.append(
            f"skipped line {plain[-1].line}, which does not name each of the {schema.width} "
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
    months = len(names) >= 12 and month_number(names[0]) == 1  # after an unnamed year
    return months or labels in (["0", "1", "2"], ["1", "2", "3"])


def _holds_data(row: Row, schema: Schema, has_rival: bool) -> bool:
    """Tell whether would-be names look like a damaged row of data.

    Whole numbers, such as years, are fair names unless another line could be the header.
    """
    values = schema.values(row.cells)
    numbers = [cell for cell in values if re.fullmatch(r"[-+]?\d[\d.,]*", cell)]
    if not has_rival:
        return schema.date is None and not all(map(str.isdecimal, numbers))
    return bool(numbers) or all(re.search(r"(?<![\w.])\d+[.,]\d", cell) for cell in values)


def _completed(names: list[str], chosen: Row, above: list[Row], schema: Schema) -> list[str]:
    """Where names repeat or are lacking, add the neighbouring rows that tell them apart."""

    def suffice(names: list[str]) -> bool:
        needed = schema.used[1:] or schema.used
        return schema.is_named_by(names) and len({names[c] for c in needed}) == len(needed)

    if suffice(names):
        return names
    rows = {chosen.line: names}
    near = [row for row in above if 0 < abs(row.line - chosen.line) <= 3 and any(row.cells[1:])]
    for row in sorted(near, key=lambda row: abs(row.line - chosen.line)):
        adjacent = row.line + 1 in rows or row.line - 1 in rows
        if adjacent and len(row.cells) > schema.used[-1] - 1:
            rows[row.line] = row.cells
            if suffice(joined := join_names([rows[line] for line in sorted(rows)])):
                return joined
    return names


def with_index_names(names: list[str], row: Row) -> list[str] | None:
    """Below several rows of names, pandas writes one more, with only those of the index."""
    own = list(takewhile(bool, row.cells))
    is_partial = len(own) < len(names) and not any(row.cells[len(own) :])
    is_new = not may_name_time("".join(names[:1])) and set(own).isdisjoint(names)
    fits = is_partial and is_new and any(map(may_name_time, own))
    return own + names[len(own) :] if fits else None


def join_names(rows: list[list[str]]) -> list[str]:
    """Make one name of each column's cells. A group's name spans the empty cells after it."""
    names: list[str] = []
    previous = [""] * len(rows)
    for column in zip_longest(*rows, fillvalue=""):
        parts = list(column)
        depth = next((level for level, part in enumerate(parts) if part), 0)
        parts[:depth] = previous[:depth]
        words = list(dict.fromkeys(filter(None, parts)))
        # Above the first column stand the rows' own labels, such as "Ticker".
        previous = parts if names else previous
        names.append(" ".join(words if names else words[-1:]))
    return names


def lines_of_periods(rows: list[Row]) -> list[int]:
    """Find names that are years or dates, and so could pass for a row of data."""
    before: list[str] = []
    for row, below in pairwise(rows[:50]):
        kinds = [kind_of(cell) for cell in row.cells]
        refines = "number" not in map(kind_of, below.cells) and "date" not in kinds
        joined = period_columns(join_names([row.cells, below.cells])) if refines else {}
        if "number" in kinds and any(" " in period for period in joined.values()):
            return [row.line, below.line]  # years above their quarters or months
        if periods := period_columns(row.cells):
            labels = {kind for column, kind in enumerate(kinds) if column not in periods}
            over = {cell for column, cell in enumerate(before) if column in periods and cell}
            is_data = len(over) == len(periods) or set(period_columns(below.cells)) == set(periods)
            if labels <= {"text", "missing"} and len(below.cells) >= max(periods) and not is_data:
                return [row.line]
        if kinds.count("number") > 1 and len(rows[-1].cells) == len(row.cells):
            break
        before = row.cells
    return []
