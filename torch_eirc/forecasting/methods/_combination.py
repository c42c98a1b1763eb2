"""Forecast combination: one series' candidate methods, weighted by their errors so far."""

import warnings
from typing import NamedTuple

import numpy as np

from ...auto.fit._fit import auto_fit
from ...nn.models._closed_loop import DivergenceWarning
from ...nn.models._computer import ReservoirComputer
from ..evaluation._backtest import (
    PERSISTENCE,
    SEASONAL_NAIVE,
    interpolate,
    model_forecasts,
    naive,
)
from ..evaluation._history import TINY, History
from ._local import LONG_ENOUGH, local_forecasts
from ._structural import BankFit

PLAIN = "trend and season"
CORRECTED = "trend and season, corrected by reservoirs"
DIRECT = "direct reservoirs"
CLOSED_LOOP = "closed-loop reservoir"
PRIORS = {
    PLAIN: 0.1,
    CORRECTED: 0.1,
    DIRECT: 0.02,
    CLOSED_LOOP: 1.0,
    PERSISTENCE: 0.03,
    SEASONAL_NAIVE: 0.06,
}
HALF_PRIOR = 2.0  # a method's average with the first one is this much likelier than it alone
# A closed loop takes seconds to fit, so it is tried only on series that seem deterministic:
# direct readouts have this share of the bank's error, within so many steps.
DETERMINISTIC_RATIO, FIRST_LEADS = 0.7, 12
TRAIN_SHARE = 2 / 3  # of the series, for the closed loop that is backtested


class Method(NamedTuple):
    """Forecasts (origins, leads), which are NaN before the method has any."""

    name: str
    forecasts: np.ndarray
    prior: float  # its weight before any evidence, where the default's is 1


def simple_methods(history: History, fit: BankFit, periods: list[int]) -> list[Method]:
    """Those without reservoirs, the default first."""
    values, origins, leads = fit.filled(history.values), history.origins, history.leads
    return [
        _method(history, PLAIN, fit.forecasts),
        _method(history, PERSISTENCE, naive(values, origins, leads, 1)),
        *(_method(history, SEASONAL_NAIVE, naive(values, origins, leads, n)) for n in periods),
    ]


def reservoir_methods(
    history: History, fit: BankFit, corrections: np.ndarray, seed: int, loop_size: int
) -> list[Method]:
    """Those with reservoirs, the default first. A `loop_size` of 0 rules out a closed loop."""
    methods = [_method(history, CORRECTED, fit.forecasts + each) for each in corrections]
    if np.count_nonzero(~np.isnan(history.values)) >= LONG_ENOUGH:
        direct = local_forecasts(history, fit, seed)
        methods += [_method(history, DIRECT, each) for each in direct]
        if loop_size and _is_deterministic(history, fit, direct):
            methods.append(_method(history, CLOSED_LOOP, _closed_loop(history, loop_size, seed)))
    return methods


def combination_weights(history: History, methods: list[Method]) -> np.ndarray:
    """(methods, origins, leads), summing to 1. Each rests on errors known at its origin.

    The first method is the default. Each other one is judged against it where both have
    forecasts, alone and averaged with it.
    """
    default = methods[0].forecasts
    others = np.stack([method.forecasts for method in methods[1:]])
    priors = np.array([method.prior for method in methods[1:]])
    candidates = np.concatenate([others, (others + default) / 2])
    priors = np.concatenate([priors, HALF_PRIOR * priors])

    errors = np.abs(candidates - history.truth)
    scored = history.scored & ~np.isnan(candidates)
    own, usual = np.where(scored, errors, 0), np.where(scored, np.abs(default - history.truth), 0)
    ratio = (history.cumulative(own) + TINY) / (history.cumulative(usual) + TINY)
    # This is the log of the likelihood ratio, if errors follow Laplace distributions.
    evidence = -history.cumulative(scored) * history.independence * np.log(ratio)
    scores = np.log(priors)[:, None, None] + evidence
    scores[np.isnan(candidates)] = -np.inf

    best = scores.max(0).clip(min=0)
    alone, averaged = np.split(np.exp(scores - best), 2)
    weights = np.concatenate([[np.exp(-best) + averaged.sum(0) / 2], alone + averaged / 2])
    return weights / weights.sum(0)


def combined(methods: list[Method], weights: np.ndarray) -> np.ndarray:
    return np.einsum("moh,moh->oh", np.nan_to_num([each.forecasts for each in methods]), weights)


def fit_closed_loop(values: np.ndarray, hidden_size: int, seed: int) -> ReservoirComputer:
    """`auto_fit` on a (T,) series with gaps."""
    filled = interpolate(values[:, None])
    return auto_fit(filled, hidden_size=hidden_size, seed=seed, mask=~np.isnan(values))


def _method(history: History, name: str, forecasts: np.ndarray) -> Method:
    return Method(name, forecasts.clip(min=history.floor), PRIORS[name])


def _is_deterministic(history: History, fit: BankFit, direct: np.ndarray) -> bool:
    late = history.origins >= TRAIN_SHARE * len(history.values)
    scored = (history.scored & late[:, None] & ~np.isnan(direct[0]))[:, :FIRST_LEADS]
    bank, *own = (
        np.where(scored, np.abs(each - history.truth)[:, :FIRST_LEADS], 0).sum(0)
        for each in (fit.forecasts, *direct)
    )
    return bool((np.min(own, 0) < DETERMINISTIC_RATIO * bank).any())


def _closed_loop(history: History, hidden_size: int, seed: int) -> np.ndarray:
    """The last forecast is from a fit to everything, and earlier ones from a fit to the start."""
    values, origins = history.values, history.origins
    known = np.flatnonzero(~np.isnan(values))
    unseen = known[round(TRAIN_SHARE * len(known))] + 1
    early, model = (fit_closed_loop(part, hidden_size, seed) for part in (values[:unseen], values))
    filled, tested = interpolate(values[:, None]), origins >= unseen
    forecasts = np.full(history.truth.shape, np.nan)
    forecasts[tested] = model_forecasts(early, filled, origins[tested] + 1, history.leads)[..., 0]
    with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
        forecasts[-1] = model.forecast(filled, history.leads).numpy()[:, 0]
    # The backtest speaks for it only as long as it stays near the data.
    low, high = filled.min(), filled.max()
    return forecasts.clip(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
