"""The rival forecasts of one series, which the blend weighs."""

import warnings

import numpy as np

from ...auto.fit._fit import auto_fit
from ...nn.models._computer import ReservoirComputer
from ...nn.models._feedback import DivergenceWarning
from ..evaluation._backtest import interpolate, model_forecasts, repeated
from ..evaluation._history import History
from ._combination import Method
from ._local import LONG_ENOUGH, own_forecasts
from ._structural import Structure

PLAIN = "trend and season"
CORRECTED = "trend and season, corrected by reservoirs"
DIRECT = "direct reservoirs"
CLOSED_LOOP = "closed-loop reservoir"
PERSISTENCE = "persistence"
SEASONAL_NAIVE = "seasonal naive"
PRIORS = {
    PLAIN: 0.1,
    CORRECTED: 0.1,
    DIRECT: 0.02,
    CLOSED_LOOP: 1.0,
    PERSISTENCE: 0.03,
    SEASONAL_NAIVE: 0.06,
}
# A closed loop takes seconds to fit, so it is tried only where direct readouts find a law:
LAWFUL_RATIO, LAWFUL_LEADS = 0.7, 12  # this share of the bank's error, within so many steps
TWIN_SHARE = 2 / 3  # of the series, for the closed loop that is backtested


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
