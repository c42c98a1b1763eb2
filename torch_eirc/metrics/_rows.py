"""Selecting and averaging scores in tidy results: a list of dicts, one a row."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]


def as_rows(table: Any, *columns: str) -> list[Row]:
    """Return a list of dicts or a pandas DataFrame as rows that have the named columns."""
    rows = table.to_dict("records") if hasattr(table, "to_dict") else list(table)
    if not rows:
        raise ValueError("rows is empty: there is nothing to summarise or plot")
    for column in columns:
        if column not in rows[0]:
            raise ValueError(f"rows have no column {column!r}; they have {', '.join(rows[0])}")
    return rows


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """Return the rows that have the given values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def distinct(rows: Iterable[Row], column: str) -> list[Any]:
    """Return a column's values once each: numbers ascending, others as they first appear."""
    values = list(dict.fromkeys(row[column] for row in rows))
    return sorted(values) if all(isinstance(value, int | float) for value in values) else values


def cube(rows: Sequence[Row], *axes: str, value: str = "score") -> np.ndarray:
    """Arrange `value` with one dimension for each axis, in `distinct` order, and seeds last."""
    names = (*axes, "seed")
    places = [{entry: i for i, entry in enumerate(distinct(rows, name))} for name in names]
    values = np.full([len(place) for place in places], np.nan)
    for row in rows:
        values[tuple(place[row[n]] for n, place in zip(names, places, strict=True))] = row[value]
    return values


def mean_and_error(values: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """Return the mean and its standard error, which is NaN for a single value."""
    count = len(values)
    error = float(np.std(values, ddof=1)) / math.sqrt(count) if count > 1 else math.nan
    return float(np.mean(values)), error


def summarize(rows: Any, by: str | Sequence[str], value: str = "score") -> list[Row]:
    """Average one column of a sweep's rows over everything but the columns `by`.

    Returns:
        One dict a group, in order of first appearance: the `by` columns, `mean`,
        `standard_error` (NaN for a group of one) and `count`.

    >>> summarize([{"leak": 0.5, "score": 1.0}, {"leak": 0.5, "score": 3.0}], by="leak")
    [{'leak': 0.5, 'mean': 2.0, 'standard_error': 1.0, 'count': 2}]
    """
    names = [by] if isinstance(by, str) else list(by)
    groups: dict[tuple[Any, ...], list[float]] = {}
    for row in as_rows(rows, *names, value):
        if not isinstance(row[value], int | float | np.number):
            raise ValueError(f"value must name a numeric column; {value!r} holds {row[value]!r}")
        groups.setdefault(tuple(row[name] for name in names), []).append(row[value])
    summary = []
    for key, values in groups.items():
        mean, error = mean_and_error(values)
        group = dict(zip(names, key, strict=True))
        summary.append({**group, "mean": mean, "standard_error": error, "count": len(values)})
    return summary
