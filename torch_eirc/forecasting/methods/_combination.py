"""The rival forecasts of one series, and their weights from how each has done so far."""

import warnings
from typing import NamedTuple

import numpy as np

from ...auto.fit._fit import auto_fit
from ...nn.models._computer import ReservoirComputer
from ...nn.models._feedback import DivergenceWarning
from ..evaluation._backtest import (
    PERSISTENCE,
    SEASONAL_NAIVE,
    interpolate,
    model_forecasts,
    repeated,
)
from ..evaluation._history import TINY, History
from ._local import LONG_ENOUGH, own_forecasts
from ._structural import Structure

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
# A closed loop takes seconds to fit, so it is tried only where direct readouts find a law:
LAWFUL_RATIO, LAWFUL_LEADS = 0.7, 12  # this share of the bank's error, within so many steps
TWIN_SHARE = 2 / 3  # of the series, for the closed loop that is backtested


class Method(NamedTuple):
    """Forecasts (origins, reach), which are NaN before the method has any."""

    name: str
    forecasts: np.ndarray
    prior: float  # its weight before any evidence, where the default's is 1


def simple_methods(history: History, structure: Structure, periods: list[int]) -> list[Method]:
    """Those without reservoirs, the default first."""
    values, origins, reach = structure.filled(history.values), history.origins, history.reach
    return [
        _method(history, PLAIN, structure.forecasts),
        _method(history, PERSISTENCE, repeated(values, origins, reach, 1)),
        *(_method(history, SEASONAL_NAIVE, repeated(values, origins, reach, n)) for n in periods),
    ]


def reservoir_methods(
    history: History, structure: Structure, corrections: np.ndarray, seed: int, loop_size: int
) -> list[Method]:
    """Those with reservoirs, the default first. A `loop_size` of 0 rules out a closed loop."""
    methods = [_method(history, CORRECTED, structure.forecasts + each) for each in corrections]
    if np.count_nonzero(~np.isnan(history.values)) >= LONG_ENOUGH:
        direct = own_forecasts(history, structure, seed)
        methods += [_method(history, DIRECT, each) for each in direct]
        if loop_size and _is_lawful(history, structure, direct):
            methods.append(_method(history, CLOSED_LOOP, _closed_loop(history, loop_size, seed)))
    return methods


def blend_weights(history: History, methods: list[Method]) -> np.ndarray:
    """(methods, origins, reach), summing to 1. Each rests on errors known at its origin.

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
    ratio = (history.so_far(own) + TINY) / (history.so_far(usual) + TINY)
    # This is the log of the likelihood ratio, if errors follow Laplace distributions.
    evidence = -history.so_far(scored) * history.independence * np.log(ratio)
    scores = np.log(priors)[:, None, None] + evidence
    scores[np.isnan(candidates)] = -np.inf

    best = scores.max(0).clip(min=0)
    alone, averaged = np.split(np.exp(scores - best), 2)
    weights = np.concatenate([[np.exp(-best) + averaged.sum(0) / 2], alone + averaged / 2])
    return weights / weights.sum(0)


def blended(methods: list[Method], weights: np.ndarray) -> np.ndarray:
    return np.einsum("moh,moh->oh", np.nan_to_num([each.forecasts for each in methods]), weights)


def fit_closed_loop(values: np.ndarray, hidden_size: int, seed: int) -> ReservoirComputer:
    """`auto_fit` on a (T,) series with gaps."""
    filled = interpolate(values[:, None])
    return auto_fit(filled, hidden_size=hidden_size, seed=seed, mask=~np.isnan(values))


def _method(history: History, name: str, forecasts: np.ndarray) -> Method:
    return Method(name, forecasts.clip(min=history.floor), PRIORS[name])


def _is_lawful(history: History, structure: Structure, direct: np.ndarray) -> bool:
    late = history.origins >= TWIN_SHARE * len(history.values)
    scored = (history.scored & late[:, None] & ~np.isnan(direct[0]))[:, :LAWFUL_LEADS]
    bank, *own = (
        np.where(scored, np.abs(each - history.truth)[:, :LAWFUL_LEADS], 0).sum(0)
        for each in (structure.forecasts, *direct)
    )
    return bool((np.min(own, 0) < LAWFUL_RATIO * bank).any())


def _closed_loop(history: History, hidden_size: int, seed: int) -> np.ndarray:
    """The last forecast is from a model of everything, and earlier ones from a twin of less."""
    values, origins = history.values, history.origins
    known = np.flatnonzero(~np.isnan(values))
    unseen = known[round(TWIN_SHARE * len(known))] + 1
    twin, model = (fit_closed_loop(part, hidden_size, seed) for part in (values[:unseen], values))
    filled, tested = interpolate(values[:, None]), origins >= unseen
    forecasts = np.full(history.truth.shape, np.nan)
    forecasts[tested] = model_forecasts(twin, filled, origins[tested] + 1, history.reach)[..., 0]
    with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
        forecasts[-1] = model.forecast(filled, history.reach).numpy()[:, 0]
    # It has passed its twin's test only as long as it stays near the data.
    low, high = filled.min(), filled.max()
    return forecasts.clip(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
