"""The reader's vocabulary: what the names of columns and of months mean, in several languages."""

import re
import unicodedata
from collections.abc import Collection
from itertools import islice

# Full-width forms, typographic minus signs, and the spaces and apostrophes that group digits.
ASCII_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u3000\u2019", "--    '"
)

_ID_NAME = re.compile(
    r"\b(id|ticker|symbol|series|station|site|sensor|device|store|shop|item|sku|dept|region|zone"
    r"|country|variable)\b"
)
_LABEL_NAME = re.compile(r"name|entity|city|location|room|market|product|currency|channel")
_DATE_NAME = re.compile(r"\b(date|datum|fecha|datetime|timestamp|ds|yyyymm(dd)?)\b|日期|日付")
_AXIS_NAME = re.compile(r"(t|time|zeit|temps|tiempo|step|index|period|epoch|unix|ts)( \w+)?")
_PART_NAMES = {
    "year": "year yr yyyy yy jahr annee an ano anno jaar 年",
    "quarter": "quarter qtr quartal trimestre kvartal kwartaal",
    "month": "month mon mo mm monat mois mes mese maand 月",
    "week": "week wk woche kw semaine semana epiweek",
    "day": "day dy dd da tag jour dia giorno dag 日",
    "yearday": "doy dayofyear yday",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute mn min",
    "second": "second sec ss",
}
_PART_OF = {word: part for part, words in _PART_NAMES.items() for word in words.split()}

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"
}
# Scandinavian, Finnish, Polish, Czech, Russian, Turkish and Indonesian: short forms would clash.
_WHOLE_NAMES = (
    "tammikuu leden styczen январь января ocak",
    "helmikuu unor luty февраль февраля subat",
    "marts maaliskuu brezen marzec март марта mart maret",
    "huhtikuu duben kwiecien апрель апреля nisan",
    "maj toukokuu kveten маи мая mayıs",  # noqa: RUF001
    "kesakuu cerven czerwiec июнь июня haziran",
    "heinakuu cervenec lipiec июль июля temmuz",
    "augusti elokuu srpen sierpien август августа agustos agustus",
    "syyskuu zari wrzesien сентябрь сентября eylul",
    "lokakuu rijen pazdziernik октябрь октября ekim",
    "marraskuu listopad ноябрь ноября kasım",  # noqa: RUF001
    "desember des joulukuu prosinec grudzien декабрь декабря aralık",  # noqa: RUF001
)
MONTHS |= {name: month for month, names in enumerate(_WHOLE_NAMES, 1) for name in names.split()}
_ROMAN = ("i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix", "x", "xi", "xii")


def fold(text: str) -> str:
    """Lower the case and drop accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFD", text.translate(ASCII_FORMS))
        text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    return text.lower()


def words_of(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", fold(name)))


def names_an_id(name: str) -> bool:
    return bool(_ID_NAME.search(words_of(re.sub("(?<=[a-z])(?=I[dD])", " ", name))))


def names_a_label(name: str) -> bool:
    """Also accept names that suggest an id only if the column holds text."""
    return names_an_id(name) or bool(_LABEL_NAME.fullmatch(words_of(name)))


def named_part(name: str) -> str | None:
    return _PART_OF.get(words_of(name).replace(" ", ""))


def names_a_date(name: str) -> bool:
    return bool(_DATE_NAME.search(words_of(re.sub("(?<=[a-z])(?=Date)", " ", name))))


def names_a_time(name: str) -> bool:
    """Tell whether a column's name suggests a date or a part of one."""
    return names_a_date(name) or named_part(name) is not None


def may_name_time(name: str) -> bool:
    """Also accept names such as "t" and "index", which a measurement could have too."""
    return names_a_time(name) or bool(_AXIS_NAME.fullmatch(words_of(name)))


def month_number(cell: str) -> int | None:
    return MONTHS.get(fold(cell).rstrip("."))


def could_be_month(name: str, month: int) -> bool:
    """Accept forms that tell a month only in their place among twelve: "J", "IV", "rain_Jan"."""
    if month in map(month_number, words_of(name).split()):
        return True
    start = fold(name).rstrip(".")
    names = (known for known, number in MONTHS.items() if number == month)
    return start == _ROMAN[month - 1] or (bool(start) and any(n.startswith(start) for n in names))


def listing(names: Collection[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, islice(names, most))) + rest
