"""What users are told beside their forecasts: the guesses made, and the series left out."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm.auto import tqdm

from ...io.columns._vocabulary import listing

BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
_MOST_LISTED = 8
Item = TypeVar("Item")


def with_progress(series: Collection[Item], title: str) -> Iterable[Item]:
    """Show a bar while a pass over many series lasts."""
    return (
        tqdm(series, title, bar_format=BAR, delay=0.5, leave=False) if len(series) > 1 else series
    )


class Log:
    """The `notes` of one call, and by label the `failures` of its series."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.failures: dict[Hashable, str] = {}

    @contextmanager
    def series(self, label: Hashable) -> Iterator[list[str]]:
        """Collect notes on one series. A `ValueError` fails it, and lets the others go on."""
        notes: list[str] = []
        try:
            yield notes
        except ValueError as error:
            self.failures[label] = str(error)
        self.notes += notes if label is None else [f"series {label!r}: {note}" for note in notes]


def condensed(notes: list[str]) -> list[str]:
    """The distinct notes. Those on single series are joined where alike, and cut short."""
    general, labels = [], defaultdict(list)
    for note in dict.fromkeys(notes):
        if match := re.fullmatch(r"series (.+?): (.*)", note):
            labels[match[2]].append(match[1])
        else:
            general.append(note)
    own = [
        f"series {first}{f' and {len(others)} more' * bool(others)}: {note}"
        for note, (first, *others) in labels.items()
    ]
    more = len(own) - _MOST_LISTED
    return general + own[:_MOST_LISTED] + [f"and {more} more such notes on series"] * (more > 0)


def describe_failures(failures: Mapping[Any, str]) -> str:
    """One line on the series that could not be forecast."""
    if None in failures or not failures:
        return failures.get(None, "")
    by_reason = defaultdict(list)
    for label, reason in failures.items():
        by_reason[reason].append(label)
    reasons = [f"{listing(labels, _MOST_LISTED)}: {why}" for why, labels in by_reason.items()]
    more = "; and others" * (len(reasons) > _MOST_LISTED)
    return f"could not forecast {len(failures)} series. {'; '.join(reasons[:_MOST_LISTED])}{more}"
