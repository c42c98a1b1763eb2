"""Intervals from the bank's expected errors, calibrated on the errors of the combination."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ._history import TINY, History

# Without evidence, errors over their expected sizes follow this t distribution.
DEGREES_OF_FREEDOM, SCALE = 4, 1.09
IN_SAMPLE = 1.03  # errors look smaller beside sizes that were estimated from them
# The independent errors that weigh as much as what was assumed before them:
LINE_EVIDENCE = np.diag([13.0, 10.0])  # for the intercept and the slope of a line over the leads
OWN_LINE_EVIDENCE = np.diag([260.0, 400.0])  # for a series' departure from its batch's line
LEAD_EVIDENCE, QUANTILE_EVIDENCE = 30.0, 60.0
LARGEST_RATIO = 5.0  # so that one break does not widen intervals for long
RECENCY = 6  # an error's weight is this power of how far along the series it was made
LEAST_NARROWING = 0.7
RECENT_SHARE = 0.5  # of a series, whose errors set the quantile
# Until it has seen two cycles, the bank takes some of a season for a trend, so its errors grow
# faster with the lead: by these powers of the shortfall, at lead 1 and for each e-fold after it.
YOUTH_POWERS = -0.18, 0.4
# A series tells nothing about its batch if it repeats values so often, or has errors so small.
MOST_REPEATS, SMALLEST_RATIO = 0.15, 0.35


class Errors(NamedTuple):
    """A series' absolute errors over their expected sizes."""

    means: np.ndarray  # (leads,)
    evidence: np.ndarray  # (leads,) their effective sample sizes
    recent: np.ndarray  # the recent ratios themselves,
    leads: np.ndarray  # their leads, from 0,
    weight: float  # and their effective sample size
    is_typical: bool


def youth_factors(history: History) -> np.ndarray:
    """(origins, leads): what the bank's expected errors lack while a season is new to it."""
    shortfall = (2 * min(history.seasons, default=0) / (history.origins + 1)).clip(1, 3)
    return shortfall[:, None] ** (_design(history.leads) @ YOUTH_POWERS)


def errors_before(history: History, ratios: np.ndarray, spreads: np.ndarray, stop: int) -> Errors:
    """Sum up those of the `ratios` (origins, leads) whose truth lies before the step `stop`.

    The bank's `spreads` narrow as it learns, and about half of that only sheds its own excess.
    So each ratio is restated halfway toward the spreads at `stop`. Spreads that have grown much
    have done so with the series, and rightly.
    """
    origins = history.origins
    latest = spreads[max(int(np.searchsorted(origins, stop)) - 1, 0)]
    ratios = ratios * np.sqrt((spreads / latest).clip(min=LEAST_NARROWING))
    due = origins[:, None] + np.arange(1, history.leads + 1)
    used = history.scored & ~np.isnan(ratios) & (due < stop)
    weights = used * ((origins[:, None] + 1) / stop) ** RECENCY
    total = (weights * np.where(used, ratios.clip(max=LARGEST_RATIO), 0)).sum(0)
    means = np.divide(total, weights.sum(0), np.ones_like(total), where=used.any(0)) + TINY

    first = int((1 - RECENT_SHARE) * stop)
    recent = used & (due >= first)
    weight = recent.sum(0) @ history.independence / history.leads**0.5
    repeats = np.count_nonzero(np.diff(history.values[first:stop]) == 0) / (stop - first)
    return Errors(
        means, used.sum(0) * history.independence, ratios[recent], recent.nonzero()[1], weight,
        is_typical=bool(repeats <= MOST_REPEATS and means[0] >= SMALLEST_RATIO),
    )  # fmt: skip


def multipliers(errors: list[Errors], level: float) -> list[np.ndarray]:
    """For each series, the multipliers (leads,) of its expected errors that hold the share `level`.

    Each is a mean ratio times a quantile of the ratios over their mean. A series' own values of
    both are shrunk toward its batch's, and those toward 1 and the t distribution's.
    """
    assumed = SCALE * float(stdtrit(DEGREES_OF_FREEDOM, (1 + level) / 2))
    leads = max(len(own.means) for own in errors)
    pooled = [own.is_typical for own in errors]
    if sum(pooled) < 2:
        pooled = [False] * len(errors)
    totals = np.zeros((2, leads))
    for own in compress(errors, pooled):
        totals[:, : len(own.means)] += own.means * own.evidence, own.evidence
    shared = _line(np.log((totals[0] + TINY) / (totals[1] + TINY)), totals[1], LINE_EVIDENCE)

    sizes = [
        _sizes(own, shared, OWN_LINE_EVIDENCE if in_pool else LINE_EVIDENCE)
        for own, in_pool in zip(errors, pooled, strict=True)
    ]
    largest = max(LARGEST_RATIO, 2 * assumed)
    shapes = [_shape(own, size, largest) for own, size in zip(errors, sizes, strict=True)]
    if any(pooled):
        ratios, weights = zip(*compress(shapes, pooled), strict=True)
        assumed = _shrunk_toward(assumed, np.concatenate(ratios), sum(weights), level)
    return [
        size * _shrunk_toward(assumed, *shape, level)
        for size, shape in zip(sizes, shapes, strict=True)
    ]


def _design(leads: int) -> np.ndarray:
    """(leads, 2), for straight lines in the logarithm of the lead."""
    return np.log(np.arange(1, leads + 1))[:, None] ** (0, 1)


def _line(logs: np.ndarray, evidence: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The weighted ridge fit. Neighbouring leads err alike, and the far ones have few errors."""
    design = _design(len(logs))
    weighted = design.T * evidence
    return design @ np.linalg.solve(weighted @ design + ridge, weighted @ logs)


def _sizes(errors: Errors, shared: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The mean ratio to expect at each lead."""
    logs, shared = np.log(errors.means), shared[: len(errors.means)]
    line = shared + _line(logs - shared, errors.evidence, ridge)
    # Errors far from the line are no accident, and need fewer to be believed.
    evidence = errors.evidence * np.maximum(1, np.square(logs - line))
    return np.exp(line + (logs - line) * evidence / (evidence + LEAD_EVIDENCE))


def _shape(errors: Errors, sizes: np.ndarray, largest: float) -> tuple[np.ndarray, float]:
    """The recent ratios over their mean, and their effective sample size."""
    ratios = errors.recent.clip(max=largest) / sizes[errors.leads]
    # Errors of exactly 0, as in a constant series, say nothing about the size of the others.
    informative = ratios > 1e-3
    if not informative.any():
        return ratios[informative], 0.0
    mean = ratios.clip(max=LARGEST_RATIO).mean()
    return IN_SAMPLE * ratios[informative] / mean, errors.weight * informative.mean()


def _shrunk_toward(prior: float, ratios: np.ndarray, weight: float, level: float) -> float:
    if not len(ratios):
        return prior
    weight *= min(1, 5 * (1 - level))  # a far tail takes more errors to see than the usual fifth
    share = weight / (weight + QUANTILE_EVIDENCE)
    return float(prior ** (1 - share) * np.quantile(ratios, level) ** share)
