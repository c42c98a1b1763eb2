"""Intervals from the bank's expected errors, calibrated on the errors of the combination."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ._history import TINY, History

# Without evidence, errors over their expected sizes follow this t distribution.
DEGREES_OF_FREEDOM, SCALE = 4, 1.06
# The independent errors that weigh as much as what was assumed before them:
SIZE_EVIDENCE, BATCH_EVIDENCE, OWN_EVIDENCE = 10.0, 60.0, 60.0
LARGEST_RATIO = 5.0  # so that one break does not widen intervals for long
RECENT_SHARE = 0.5  # of a series, whose errors set the multiplier


class Errors(NamedTuple):
    """A series' recent absolute errors over their expected sizes, with effective sample sizes."""

    ratios: np.ndarray
    weight: np.ndarray


def size_factors(history: History, forecasts: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """(origins, leads): how the errors so far at each step ahead compare with the `spreads`."""
    ratios = (np.abs(forecasts - history.truth) / spreads).clip(max=LARGEST_RATIO)
    scored = history.scored & ~np.isnan(ratios)
    count = history.cumulative(scored)
    mean = (history.cumulative(np.where(scored, ratios, 0)) + TINY) / (count + TINY)
    evidence = count * history.independence
    # Errors far below the bank's are no accident, and need fewer to be believed.
    evidence *= np.maximum(1, np.square(np.log(mean)))
    return mean ** (evidence / (evidence + SIZE_EVIDENCE))


def errors_before(history: History, ratios: np.ndarray, stop: int) -> Errors:
    """The recent ones of `ratios` (origins, leads) whose truth lies before the step `stop`."""
    due = history.origins[:, None] + np.arange(1, history.leads + 1)
    used = history.scored & ~np.isnan(ratios) & (due < stop) & (due >= (1 - RECENT_SHARE) * stop)
    weight = np.broadcast_to(history.independence / history.leads**0.5, used.shape)
    return Errors(ratios[used], weight[used])


def multipliers(errors: list[Errors], level: float) -> list[float]:
    """For each series, the multiplier of an expected error that holds the share `level`.

    A series' own quantile is shrunk toward its batch's, and that toward the t distribution's.
    """
    assumed = SCALE * float(stdtrit(DEGREES_OF_FREEDOM, (1 + level) / 2))
    pooled = Errors(*map(np.concatenate, zip(*errors, strict=True)))
    shared = _shrunk_toward(assumed, pooled, level, BATCH_EVIDENCE)
    if len(errors) == 1:
        return [shared]
    return [_shrunk_toward(shared, own, level, OWN_EVIDENCE) for own in errors]


def _shrunk_toward(prior: float, errors: Errors, level: float, prior_weight: float) -> float:
    # Errors of exactly 0, as in a constant series, say nothing about the size of the others.
    informative = errors.ratios > 1e-3
    if not informative.any():
        return prior
    # A far tail takes more errors to see than the usual fifth.
    weight = errors.weight[informative].sum() * min(1, 5 * (1 - level))
    share = weight / (weight + prior_weight)
    return float(prior ** (1 - share) * np.quantile(errors.ratios[informative], level) ** share)
