"""From cells of text to numbers: decimal marks, digit groups, units and missing values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

MARKERS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", ":", "?", "*", "**", "***"}
    | {"na", "n/a", "n.a.", "nan", "-nan", "nd", "n.d.", "null", "none", "missing", "<na>", "\\n"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "*****"}
)

# Full-width forms, typographic minus signs, and the spaces and apostrophes that group digits.
ASCII_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u3000\u2019", "--    '"
)
_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)"
_CELL = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?:(?:{_CURRENCY}) ?)?(?P<inner>[-+(])?"
    r"(?P<digits>\d[\d.,]*(?:[ ']\d{3}(?:[.,]\d+)?)*|[.,]\d+)(?:[eEdD](?P<power>[-+]?\d+))?"
    r"(?P<trailing>-)? ?(?P<unit>(?:[%‰°$€£¥₹₩₽℃]|[^\W\d_])(?:[^\W\d]|[/°$]){0,7}[23]?)?"
    r"(?P<close>\))?"
)


def _digits_pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{decimal}]\d*)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.\n]")


@dataclass(frozen=True)
class _Number:
    """A cell taken apart; `marks` holds the decimal marks under which it is well formed."""

    sign: str
    digits: str
    power: str
    unit: str
    marks: str

    def value(self, mark: str) -> float:
        digits = re.sub(rf"[^\d{mark}]", "", self.digits).replace(",", ".")
        return float(f"{self.sign}{digits}e{self.power}")


def _take_apart(cell: str) -> _Number | None:
    match = _CELL.fullmatch(cell if cell.isascii() else cell.translate(ASCII_FORMS))
    if match is None:
        return None
    signs = "".join(filter(None, match.group("open", "sign", "inner", "trailing")))
    marks = "".join(mark for mark in ".," if _DIGITS[mark].fullmatch(match["digits"]))
    if not marks or len(signs) > 1 or (signs == "(") != bool(match["close"]):
        return None
    sign = "-" if signs in ("-", "(") else ""
    return _Number(sign, match["digits"], match["power"] or "0", match["unit"] or "", marks)


def is_number(cell: str, *, bare: bool = False) -> bool:
    """Tell whether a cell is a number in some convention; if `bare`, one without a unit."""
    number = _take_apart(cell)
    if number is None:
        return bool(_INFINITY.fullmatch(cell))
    return not (bare and number.unit)


def is_missing(cell: str, markers: frozenset[str]) -> bool:
    return cell.casefold() in markers


class NumberReader:
    """Reads the columns of one table, which settle each other's doubts about the decimal mark."""

    def __init__(
        self,
        columns: Sequence[Sequence[str]],
        lines: Sequence[int],
        markers: frozenset[str],
        decimal: str | None,
        separator: str,
    ) -> None:
        self._columns, self._lines, self._markers = columns, lines, markers
        self._decimal, self._separator = decimal, separator

    def is_numeric(self, column: int) -> bool:
        """Tell whether at least half of the filled cells are numbers."""
        filled = self.filled(column)
        sample = filled[:: len(filled) // 200 + 1]
        return bool(sample) and 2 * sum(map(is_number, sample)) >= len(sample)

    def filled(self, column: int) -> list[str]:
        return [cell for cell in self._columns[column] if cell.casefold() not in self._markers]

    def read(self, column: int, name: str) -> np.ndarray:
        """Return a column as float64, with NaN where a value is missing."""
        cells = self._columns[column]
        present = [cell.casefold() not in self._markers for cell in cells]
        filled = list(compress(cells, present))
        values = np.full(len(cells), np.nan)
        plain = self._read_plain(filled)
        values[present] = self._read_spelled(column, filled, name) if plain is None else plain
        return values

    def _read_plain(self, cells: list[str]) -> np.ndarray | None:
        """Convert in one go when the cells hold only digits and an unmistakable decimal mark."""
        text = "\n".join(cells)
        mark = self._decimal or ("," if "," in text else ".")
        if mark == "," and "." in text:
            return None
        text = text.replace(mark, ".")
        settled = self._decimal or "." not in text or re.search(r"\.(?!\d{3}\b)", text)
        if not settled or _NOT_PLAIN.search(text):
            return None
        try:
            return np.array(text.split("\n"), dtype=np.float64).reshape(len(cells))
        except ValueError:
            return None

    def _read_spelled(self, column: int, cells: list[str], name: str) -> list[float]:
        def refuse(cell: str, problem: str) -> ValueError:
            line = self._lines[self._columns[column].index(cell)]
            return ValueError(f"line {line}, column {name!r}: {cell[:40]!r} {problem}")

        values, numbers = {}, {}
        for cell in dict.fromkeys(cells):
            if number := _take_apart(cell):
                numbers[cell] = number
            elif _INFINITY.fullmatch(cell):
                values[cell] = np.inf
            else:
                raise refuse(
                    cell,
                    f"is not a number; correct it, pass missing={cell[:40]!r} if it marks a "
                    "gap, or header=LINE if the table starts further down",
                )
        units = Counter(number.unit for number in numbers.values())
        usual = max(units, key=units.__getitem__, default="")
        mark, doubtful = self._settle_mark(list(numbers.values()))
        for cell, number in numbers.items():
            if number.unit != usual:
                raise refuse(cell, "has another unit or flag than the rest; correct it")
            if any(sign in number.digits for sign in doubtful):
                raise refuse(
                    cell, 'may hold a decimal or a thousands mark; pass decimal="." or decimal=","'
                )
            if mark not in number.marks:
                raise refuse(
                    cell,
                    f"does not fit the decimal mark {mark!r}; "
                    'correct it, or pass decimal="." or decimal=","',
                )
            values[cell] = number.value(mark)
        return [values[cell] for cell in cells]

    @staticmethod
    def _own_mark(numbers: list[_Number]) -> str | None:
        votes = Counter(number.marks for number in numbers if len(number.marks) == 1)
        return max(votes, key=votes.__getitem__, default=None)

    def _table_mark(self) -> str | None:
        """Return the decimal mark of the other columns, if they show one and agree."""
        marks = set()
        for cells in self._columns:
            sample = [_take_apart(cell) for cell in cells[:: len(cells) // 500 + 1]]
            numbers = [number for number in sample if number]
            if 2 * len(numbers) >= len(sample):
                marks.add(self._own_mark(numbers))
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None

    def _settle_mark(self, numbers: list[_Number]) -> tuple[str, str]:
        """Return a column's decimal mark, and the marks whose meaning in it stays in doubt."""
        if mark := self._decimal or self._own_mark(numbers):
            return mark, ""
        # Beside 987, both 1.234 and 1,234 could well be thousands.
        hundreds = {number.digits for number in numbers if re.fullmatch(r"\d{3}", number.digits)}
        if mark := self._table_mark():
            return mark, mark if hundreds else ""
        pointless = not any("." in number.digits for number in numbers)
        if len(hundreds) >= 3 and pointless and self._separator != ";":
            return ".", ""  # 987, 850, 640 and 1,200, where commas are not known to be decimal
        return ".", ",." if hundreds or self._separator == ";" else ","
