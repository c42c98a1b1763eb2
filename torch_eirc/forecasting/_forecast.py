"""`forecast`: users' data in, a table of forecasts out."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import number_in, warn, whole_number
from ._pipeline import LONGEST_HORIZON, Forecaster
from ._task import mean_parts
from .tables._frames import Collection, collect
from .tables._log import Log, condensed, describe_failures

COLUMNS = ["forecast", "lower", "upper"]


def forecast(
    data: Any,
    horizon: int,
    *,
    season: float | Sequence[float] | None = None,
    level: float = 0.8,
    seed: int = 0,
) -> pd.DataFrame:
    """Forecast one series or thousands, with intervals.

    It combines trend and season, reservoirs and naive forecasts by how each has done along the
    series. The series of one call share a readout, so related ones are best passed together.

    Args:
        data: At least 8 values for each series, with NaN for gaps. One series is a (T,) array or
            a Series. Several are a (T, series) array, a DataFrame with a column for each, a list
            or dict of series, or a long DataFrame such as one with `unique_id`, `ds` and `y`.
        horizon: Steps to forecast, from each series' own last value.
        season: A period in steps, two of them, or 1 for none. By default it comes from the
            calendar or from the values.
        level: The share of values that the intervals should hold.
        seed: Draws the reservoirs.

    Returns:
        The columns `forecast`, `lower` and `upper`. One series is indexed by its continued time
        stamps, and several have columns for the id and the time. Series that cannot be forecast
        are left out with a warning, and `attrs["failed"]` has the reason for each id.
        `attrs["parts"]` has each method's mean share in the forecasts.

    Example:
        >>> months = pd.period_range("2020-01", periods=48, freq="M")
        >>> sales = pd.Series(100 + np.arange(48) + 20 * (months.month == 12), months)
        >>> table = forecast(sales, 12)
        >>> str(table.index[-1]), round(table["forecast"].iloc[-1])
        ('2024-12', 179)
    """
    if whole_number("horizon", horizon) > LONGEST_HORIZON:
        raise ValueError(f"horizon: expected at most {LONGEST_HORIZON} steps, got {horizon}")
    forecaster = Forecaster(_checked_season(season), whole_number("seed", seed, 0))
    return forecast_table(forecaster, data, int(horizon), number_in("level", level, "(0, 1)"))


def forecast_table(forecaster: Forecaster, data: Any, horizon: int, level: float) -> pd.DataFrame:
    """`forecast`, with the settings checked."""
    log = Log()
    collection = collect(data, log.notes)
    reading, failures = list(log.notes), log.failures
    series = collection.checked(log)

    results, parts = {}, []
    for result in forecaster.forecasts(series, horizon, level, log):
        columns = np.column_stack([result.values, result.lower, result.upper])
        results[result.series.label] = result.stamps, columns
        parts.append(result.parts)
    if not results:
        reasons = [describe_failures(failures) or "expected at least one series", *reading]
        raise ValueError(f"data: {'; '.join(reasons)}")
    for note in condensed(log.notes) + [describe_failures(failures)] * bool(failures):
        warn(note)
    table = _table(collection, {key: results[key] for key in collection.series if key in results})
    table.attrs = {"failed": failures, "parts": mean_parts(parts)}
    return table


def _checked_season(season: Any) -> tuple[float, ...] | None:
    if season is None:
        return None
    periods = list(season) if np.ndim(season) == 1 else [season]
    if not 1 <= len(periods) <= 2 or any(isinstance(period, bool) for period in periods):
        raise ValueError(f"season: expected a number of steps, or two of them, got {season!r}")
    lengths = {number_in("season", period, "[2, inf)") for period in periods if period != 1}
    return tuple(sorted(lengths)) or (1,)


def _table(
    collection: Collection, results: dict[Hashable, tuple[pd.Index, np.ndarray]]
) -> pd.DataFrame:
    (first, *others), values = zip(*results.values(), strict=True)
    if not collection.id_types:
        return pd.DataFrame(values[0], first, COLUMNS)
    table = pd.DataFrame(np.concatenate(values), columns=COLUMNS)
    times = first.append(others)
    table.insert(0, first.name or ("step" if times.dtype.kind in "if" else "time"), times)
    several = len(collection.id_types) > 1
    ids = zip(*results, strict=True) if several else [list(results)]
    for position, (name, labels) in enumerate(zip(collection.id_types, ids, strict=True)):
        column = pd.Series(labels, dtype=collection.id_types[name]).repeat(len(first))
        table.insert(position, name, column.reset_index(drop=True), allow_duplicates=True)
    return table
