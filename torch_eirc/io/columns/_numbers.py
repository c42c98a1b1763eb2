"""From cells of text to numbers: decimal marks, digit groups, units, multipliers and flags."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ._cells import BadCell, by_shape
from ._vocabulary import ASCII_FORMS, words_of

MARKERS = frozenset(
    {"", "-", "--", "---", "\u2013", "\u2014", ".", "..", "...", ":", "?", "*", "**", "***"}
    | {"na", "n/a", "n.a.", "nan", "-nan", "nd", "n.d.", "null", "none", "missing", "<na>", "\\n"}
    | {"#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "*****"}
    | {"****", "n/e", "[x]", "[c]", "[z]", "(na)", "(d)", "\u2026"}
    | {
        f": {flag}"
        for flag in ("b", "c", "d", "e", "m", "n", "p", "u", "z", "bc", "bu", "cd", "@c")
    }
)

_CURRENCY = r"[A-Z]{0,2}[$€£¥₹₩₽]|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD)"
_CELL = re.compile(
    r"(?:(?P<bound>[<>]=?|[≤≥]) ?)?"
    rf"(?P<open>\()?(?P<sign>[-+])?(?:(?P<currency>{_CURRENCY}) ?)?(?P<inner>[-+(])?"
    r"(?P<digits>\d[\d.,]*(?:[ ']\d{3}(?:[.,]\d+)?)*|[.,]\d+)(?:[eEdD](?P<power>[-+]?\d+))?"
    r"(?P<trailing>-)?(?P<unit> ?(?:[%‰°$€£¥₹₩₽℃]|[^\W\d_])(?:[^\W\d]|[/°$]){0,7}[23]?)?"
    r"(?P<close>\))? ?(?P<flag>[*#†‡]{1,3}|\([bepruEPR]\)|\[[a-z]\])?"
)
_MULTIPLIERS = {
    3: "k K Tsd thousand",
    4: "万 萬",
    5: "lakh",
    6: "M m mn Mio million Million",
    7: "crore",
    8: "亿 億",
    9: "B bn Bn Mrd billion Billion",
    12: "T tn trillion Trillion 万亿 兆",
}
_POWERS = {suffix: power for power, words in _MULTIPLIERS.items() for suffix in words.split()}
_AMOUNT = re.compile(r"\b(vol|volumen?|cap|shares|sales|revenue|views|count|population)\b")
_MEASURED = re.compile(r"temp|kelvin|\b(t\d*|t ?m(in|ax)|k|cct|bytes?|molar\w*|conc\w*)\b")
# Statistics offices write letters for a break, an estimate, a provisional value and so on.
_SURE_FLAG = re.compile(r"[bepr]{1,3}")
_LIKELY_FLAG = re.compile(r"[bcdefinprsuvz]{1,3}|[AEFPR]")
_INFINITY = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
# Words that have a meaning only among numbers; elsewhere they could be names.
PLACEHOLDERS = dict.fromkeys(["T", "tr", "Tr", "TR", "trace", "Trace"], 0.0) | dict.fromkeys(
    "xX", np.nan
)


def _digits_pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:{grouped}|\d*)(?:[{decimal}]\d*)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class _Number(NamedTuple):
    """A cell taken apart; `marks` holds the decimal marks under which it is well formed."""

    sign: str
    digits: str
    power: str
    unit: str
    spaced: bool  # the unit stands apart
    currency: str
    bound: str
    flag: str
    marks: str

    def values(self, digits: np.ndarray, mark: str, shift: int) -> np.ndarray:
        """Read cells of this shape from their digits, times 10 to the `shift`."""
        plain = re.sub(rf"[^\d{mark}]", "", self.digits).replace(",", ".")
        template = self.sign + plain + (self.power and f"e{self.power}")
        places = [place for place, character in enumerate(template) if character.isdigit()]
        template += "" if self.power else f"e{shift}"
        text = np.tile(np.frombuffer(template.encode(), np.uint8), (len(digits), 1))
        text[:, places] = digits[:, : len(places)] + ord("0")
        with np.errstate(over="ignore"):
            values = text.view(f"S{len(template)}")[:, 0].astype(np.float64)
            return values * 10.0**shift if self.power else values


@lru_cache(maxsize=4096)
def _parse_number(cell: str) -> _Number | None:
    match = _CELL.fullmatch(cell if cell.isascii() else cell.translate(ASCII_FORMS))
    if match is None:
        return None
    part = match.groupdict("")
    signs = part["open"] + part["sign"] + part["inner"] + part["trailing"]
    marks = "".join(mark for mark in ".," if _DIGITS[mark].fullmatch(part["digits"]))
    if not marks or len(signs) > 1 or (signs == "(") != bool(part["close"]):
        return None
    return _Number(
        sign="-" if signs in ("-", "(") else "",
        unit=part["unit"].strip(),
        spaced=part["unit"].startswith(" "),
        marks=marks,
        **{name: part[name] for name in ("digits", "power", "currency", "bound", "flag")},
    )


def is_number(cell: str, *, bare: bool = False) -> bool:
    """Tell whether a cell is a number in some convention; if `bare`, one without a unit."""
    number = _parse_number(cell)
    if number is None:
        return bool(_INFINITY.fullmatch(cell))
    return not (bare and number.unit)


def is_missing(cell: str, markers: frozenset[str]) -> bool:
    return cell.casefold() in markers


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells show beyond doubt, if any does."""
    numbers = filter(None, map(_parse_number, cells))
    votes = Counter(number.marks for number in numbers if len(number.marks) == 1)
    return max(votes, key=votes.__getitem__, default=None)


def shared_mark(samples: Iterable[list[str]]) -> str | None:
    """Return the decimal mark of a table's columns of numbers, if they show one and agree."""
    numeric = (cells for cells in samples if 2 * sum(map(is_number, cells)) >= len(cells))
    marks = set(map(decimal_mark, numeric)) - {None}
    return marks.pop() if len(marks) == 1 else None


class Notation(NamedTuple):
    """What is known of a table's numbers before a column is read."""

    markers: frozenset[str]
    decimal: str | None  # as the user gave it
    shared: str | None  # as the columns show it
    separator: str

    @property
    def mark(self) -> str:
        return self.decimal or self.shared or "."


def read_numbers(
    cells: np.ndarray, counts: np.ndarray, name: str, notation: Notation, remark: Callable
) -> np.ndarray:
    """Read a column's distinct cells, which occur `counts` times, and `remark` on each guess."""
    values = np.full(len(cells), np.nan)
    groups = []
    for rows, cell, digits in by_shape(cells, leading_zeros=True):
        if is_missing(cell, notation.markers):
            continue
        if number := _parse_number(cell):
            groups.append((rows, cell, digits, number))
        elif _INFINITY.fullmatch(cell):
            values[rows] = np.inf
        elif cell in PLACEHOLDERS:
            values[rows] = PLACEHOLDERS[cell]
            meaning = "a trace, and used 0" if PLACEHOLDERS[cell] == 0 else "a withheld value"
            remark(f"took {cell!r} for {meaning}")
        else:
            raise BadCell(
                rows[0],
                f"is not a number; correct it, pass missing={cell[:40]!r} if it marks a "
                "gap, or header=LINE if the table starts further down",
            )

    marks: Counter[str] = Counter()
    units: Counter[str] = Counter()
    hundreds = 0
    for rows, _, _, number in groups:
        marks[number.marks] += len(rows)
        units[number.unit] += int(counts[rows].sum())
        hundreds += len(rows) * bool(re.fullmatch(r"\d{3}", number.digits))
    numbers = [number for *_, number in groups]
    mark, doubtful = _settle_mark(numbers, marks, hundreds, notation)
    shifts = _settle_units(numbers, units, name, remark)

    for rows, cell, digits, number in groups:
        remedy = 'pass decimal="." or decimal=","'
        if number.unit not in shifts:
            raise BadCell(rows[0], "has another unit than the rest; correct it")
        if any(sign in number.digits for sign in doubtful):
            raise BadCell(rows[0], f"may hold a decimal or a thousands mark; {remedy}")
        if mark not in number.marks:
            raise BadCell(
                rows[0], f"does not fit the decimal mark {mark!r}; correct it, or {remedy}"
            )
        values[rows] = number.values(digits, mark, shifts[number.unit])
        if number.flag:
            remark(f"dropped the flag {number.flag!r} and kept the values")
        if number.bound:
            halved = number.bound[0] in "<≤" and not number.sign
            values[rows] /= 2 if halved else 1
            rule = "half the bound" if halved else "the bound itself"
            remark(f"read bounds such as {cell!r} as {values[rows[0]]:g}, {rule}")
    return values


def _settle_mark(
    numbers: list[_Number], votes: Counter[str], hundreds: int, notation: Notation
) -> tuple[str, str]:
    """Return a column's decimal mark, and the marks whose meaning in it stays in doubt."""
    shown = [mark for mark, _ in votes.most_common() if len(mark) == 1]
    if notation.decimal or shown:
        return notation.decimal or shown[0], ""
    # Beside 987, both 1.234 and 1,234 could well be thousands.
    if notation.shared:
        return notation.shared, notation.shared if hundreds else ""
    pointless = not any("." in number.digits for number in numbers)
    if hundreds >= 3 and pointless and notation.separator != ";":
        return ".", ""  # 987, 850, 640 and 1,200, where commas are not known to be decimal
    return ".", ",." if hundreds or notation.separator == ";" else ","


def _settle_units(
    numbers: list[_Number], units: Counter[str], name: str, remark: Callable
) -> dict[str, int]:
    """Return the power of ten for each suffix that the column may have."""
    suffixes = sorted(set(units) - {""})
    if not suffixes:
        return {"": 0}
    if set(suffixes) <= set(_POWERS):
        # One letter throughout may be kelvins, metres, bytes or tonnes.
        amount = _AMOUNT.search(words_of(name)) or any(number.currency for number in numbers)
        spaced = any(number.spaced for number in numbers)
        unit_like = spaced or _MEASURED.search(words_of(name)) or suffixes == ["T"]
        may_be_unit = suffixes[0] in ("K", "M", "B", "T") and unit_like
        if len(suffixes) > 1 or amount or not (may_be_unit or suffixes == ["m"]):
            for suffix in suffixes:
                remark(f"read the suffix {suffix!r} as times {10 ** _POWERS[suffix]:,}")
            return {"": 0} | _POWERS
        if suffixes != ["m"]:
            remark(f"took the suffix {suffixes[0]!r} for a unit, not a multiplier")
    flag = _LIKELY_FLAG if "" in units else _SURE_FLAG
    if len(units) > 1 and all(map(flag.fullmatch, suffixes)):
        for suffix in suffixes:
            remark(f"dropped the flag {suffix!r} and kept the values")
        return dict.fromkeys(units, 0)
    return {units.most_common(1)[0][0]: 0}
