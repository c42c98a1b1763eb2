"""A global model: reservoirs that learn the bank's errors, with one readout for a whole batch."""

import numpy as np

from ...auto.fit._candidates import Settings
from ..evaluation._history import History, ewma
from ._direct import NEURONS, direct_forecasts, responses
from ._structural import BankFit

RESERVOIRS = (Settings("random", 0.8, 0.0, 1.2, 1.0), Settings("random", 0.9, 0.7, 1.2, 1.0))
RIDGES = (150.0, 10.0)
INPUTS = 8
READOUT_SHAPE = len(RIDGES), NEURONS * len(RESERVOIRS) + INPUTS  # and then the steps ahead
INPUT_WEIGHT = 0.15  # of the inputs as features, beside the rates
ERROR_CAP = 1.5  # in expected errors. Squashed targets aim the readout at the median
LARGEST_INPUT = 4.0


def corrections(
    histories: list[History], fits: list[BankFit], seed: int, kept: np.ndarray | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """What to add to each fit's forecasts, (ridges, origins, leads); and the last readout.

    Inputs and targets are bounded and have no units, so a wild series counts like any other.
    A `kept` readout takes the last one's place, as far ahead as it goes.
    """
    pairs = list(zip(histories, fits, strict=True))
    drives = [_drive(*pair) for pair in pairs]
    origins = [history.origins for history in histories]
    rates = np.concatenate(responses(RESERVOIRS, drives, origins, seed))
    inputs = np.concatenate([drive[steps] for drive, steps in zip(drives, origins, strict=True)])

    leads = max(history.leads for history in histories)
    targets = np.concatenate([_targets(*pair, leads) for pair in pairs])
    ages = np.concatenate([steps[-1] - steps for steps in origins])
    fitted = np.concatenate([_instructive(history) for history in histories])
    fitted &= ~np.isnan(targets).all(1)
    features = np.hstack([rates, INPUT_WEIGHT * inputs])
    predicted, readout = direct_forecasts(features, targets, ages, fitted, RIDGES)
    if kept is not None:
        readout[..., : kept.shape[2]] = kept[..., :leads]
    predicted[:, ages == 0] = features[ages == 0] @ readout
    ends = np.cumsum(list(map(len, origins)))
    parts = np.split(predicted.clip(-ERROR_CAP, ERROR_CAP), ends[:-1], axis=1)
    return [
        part[..., : history.leads] * fit.spreads
        for part, (history, fit) in zip(parts, pairs, strict=True)
    ], readout


def _instructive(history: History) -> np.ndarray:
    """The origins to learn from. A constant series has no errors, and would dilute the others'."""
    return (history.origins >= history.burn_in) & (not history.is_constant)


def _targets(history: History, fit: BankFit, leads: int) -> np.ndarray:
    errors = (history.truth - fit.forecasts) / fit.spreads
    squashed = ERROR_CAP * np.tanh(errors / ERROR_CAP)
    return np.pad(squashed, ((0, 0), (0, leads - history.leads)), constant_values=np.nan)


def _drive(history: History, fit: BankFit) -> np.ndarray:
    """(T, INPUTS): what just happened, what the bank expects, and what kind of series this is."""
    values, size, level = fit.filled(history.values), fit.error_size, fit.level
    movements = [
        fit.innovations(history.values),
        np.diff(values, prepend=values[0]),
        fit.expected - values,
        3 * fit.slope,
        (ewma(level, 0.95) - level) / 3,
    ]
    youth = 6 / np.sqrt(np.arange(len(values)) + 4) - 1
    noisiness = np.log(size / (np.abs(level) + size) + 1e-3) / 1.5 + 2
    kind = [3 * fit.level_gain - 1.5, youth, noisiness]
    channels = [*np.arcsinh(movements / size), *kind]
    return np.column_stack(channels).clip(-LARGEST_INPUT, LARGEST_INPUT)
