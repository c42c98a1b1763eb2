"""A local model: reservoirs with readouts for one long series alone, one for each step ahead."""

import numpy as np

from ...auto.fit._candidates import Settings
from ..evaluation._history import TINY, History, ewma, following
from ._direct import direct_forecasts, responses
from ._structural import BankFit

RESERVOIRS = (
    Settings("ring", 0.95, 0.0, 0.1, 0.1),  # nearly linear, with a long memory
    Settings("random", 0.8, 0.0, 0.8, 1.0),
    Settings("random", 0.9, 0.6, 0.8, 1.0),
    Settings("random", 0.95, 0.9, 0.8, 1.0),  # for slow swings
)
RIDGES = (0.01, 3.0, 60.0)
LONG_ENOUGH, FEWEST_EXAMPLES = 120, 40
WASHOUT = 10
MEAN_DISCOUNT = 0.998
LARGEST_INPUT = 6.0


def local_forecasts(history: History, fit: BankFit, seed: int) -> np.ndarray:
    """(ridges, origins, leads). They foresee cycles and returns to the mean that the bank lacks."""
    values = fit.filled(history.values)
    steps = np.arange(len(values))
    mean = ewma(values, MEAN_DISCOUNT)
    spread = np.sqrt(ewma(np.square(values - mean), MEAN_DISCOUNT)) + TINY

    def standardised(part: np.ndarray) -> np.ndarray:
        return ((part - mean[:, None]) / spread[:, None]).clip(-LARGEST_INPUT, LARGEST_INPUT)

    drive = standardised(values[:, None])
    rates = responses(RESERVOIRS, [drive], [steps], seed)[0]
    angles = [2 * np.pi * k * steps / season for season in history.seasons for k in (1, 2)]
    known = standardised(np.column_stack([fit.expected, fit.level]))
    features = np.column_stack(
        [rates, drive, known, np.ones(len(values)), *np.cos(angles), *np.sin(angles)]
    )
    targets = standardised(following(values, steps, history.leads))
    fitted = (steps >= WASHOUT) & ~np.isnan(history.values)
    predicted, _ = direct_forecasts(features, targets, steps[::-1], fitted, RIDGES)
    origins = history.origins
    bounded = predicted[:, origins].clip(-LARGEST_INPUT, LARGEST_INPUT)
    forecasts = mean[origins, None] + spread[origins, None] * bounded
    examples = origins[:, None] - np.arange(history.leads)  # that a readout could have had
    return np.where(examples >= max(FEWEST_EXAMPLES, len(values) // 5), forecasts, np.nan)
