"""A fixed sample of structural models, which the data weigh in place of fitting one.

Each model is the sum of a local level, a drift, a damped slope, an AR(1) term, trigonometric
seasons and noise. They differ in the variances of these components.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

LEVEL, DRIFT, SLOPE, AR, FIRST_HARMONIC = range(5)  # rows of a model's state
DRIFT_DAMPING, SLOPE_DAMPING, AR_DAMPING = (1.0, 0.985), (0.5, 0.7, 0.88), (0.6, 0.85, 0.97)
TREND = slice(1, 1 + len(DRIFT_DAMPING + SLOPE_DAMPING))  # among `Bank.parts`
_SEASONAL = TREND.stop + len(AR_DAMPING)  # where the seasons start there
MOST_HARMONICS = 26
MODELS, FEWER_MODELS, MANY_HARMONICS = 256, 128, 24
DIFFUSE = 1e7  # the variance of a level that has not been seen yet


class Prior(NamedTuple):
    """A variance, relative to that of a step: log-uniform from `low` to `high`."""

    low: float
    high: float
    absent: float = 0.0  # the share of models without this part
    dominant: float = 0.0  # the share in which it is far larger, for series with little noise

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        knots = [self.absent, 1 - self.dominant, 1.0]
        logs = np.interp(shares, knots, [self.low, self.high, self.high + 9])
        return np.where(shares < self.absent, 0.0, np.exp(logs))


LEVEL_STEP = Prior(-3, 4)
AR_STEP = Prior(-2, 5, absent=0.35)
SLOPE_STEP = Prior(-7, 0, absent=0.6)
DRIFT_SIZE = Prior(-6.5, 0.5, absent=0.1, dominant=0.05)
DRIFT_STEP = Prior(-16, -8, absent=0.6)
SEASON_SIZE = Prior(-3, 4, absent=0.2, dominant=0.1)
SEASON_CHANGE = Prior(-5.5, 1.2)  # over one period
OUTLIER_LIMITS = (1.5, 12.0)  # in mean absolute errors
STEEPEST_SPECTRUM = 3.0  # the k-th harmonic's variance falls as k to a power from 0 to this


class Bank(NamedTuple):
    """G models with D states each. The last axis runs over the models."""

    start: np.ndarray  # (D, G) the states' variances before any data
    step: np.ndarray  # (D, G) the process noise that each step adds to them
    noise: np.ndarray  # (G,) the variance of an observation
    drift_damping: np.ndarray  # (G,)
    slope_damping: np.ndarray  # (G,)
    ar_damping: np.ndarray  # (G,)
    outlier_limit: np.ndarray  # (G,) a larger innovation moves the state only as far as this one
    frequencies: np.ndarray  # of the harmonics, in radians a step; each has a cosine and a sine

    def loadings(self, steps: int) -> np.ndarray:
        """What each state adds to the observation at each step, (steps, D)."""
        angles = np.arange(steps)[:, None] * self.frequencies
        rows = np.zeros((steps, len(self.start)))
        rows[:, [LEVEL, AR]] = 1
        rows[:, FIRST_HARMONIC::2] = np.cos(angles)
        rows[:, FIRST_HARMONIC + 1 :: 2] = np.sin(angles)
        return rows

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each part's state row and models. Only states with the same damping can be averaged."""
        everyone = np.ones(len(self.noise), bool)
        parts = [(LEVEL, everyone)]
        parts += [(DRIFT, self.drift_damping == phi) for phi in DRIFT_DAMPING]
        parts += [(SLOPE, self.slope_damping == phi) for phi in SLOPE_DAMPING]
        parts += [(AR, self.ar_damping == phi) for phi in AR_DAMPING]
        parts += [(row, everyone) for row in range(FIRST_HARMONIC, len(self.start))]
        rows, members = zip(*parts, strict=True)
        return np.array(rows), np.array(members, float)

    def from_now(self, parts: np.ndarray) -> np.ndarray:
        """Rotate (T, parts), so that each row counts the harmonics' phases from its own step."""
        turns = np.exp(-1j * np.arange(len(parts))[:, None] * self.frequencies)
        seasonal = np.ascontiguousarray(parts[:, _SEASONAL:]).view(complex) * turns
        return np.hstack([parts[:, :_SEASONAL], seasonal.view(float)])

    def response(self, horizon: int) -> np.ndarray:
        """What each part adds to a forecast, (parts, horizon)."""
        leads = np.arange(1, horizon + 1)
        slopes = [np.cumsum(phi ** (leads - 1)) for phi in DRIFT_DAMPING + SLOPE_DAMPING]
        ar = [phi**leads for phi in AR_DAMPING]
        seasonal = [f(omega * leads) for omega in self.frequencies for f in (np.cos, np.sin)]
        return np.array([np.ones(horizon), *slopes, *ar, *seasonal])


@functools.lru_cache(64)
def bank_for(seasons: tuple[float, ...]) -> Bank:
    """The models for series with these periods. They are the same in every run."""
    harmonics = _harmonics(seasons)
    count = MODELS if sum(map(len, harmonics)) <= MANY_HARMONICS else FEWER_MODELS
    sample = qmc.Sobol(10 + 3 * len(seasons), scramble=False).random(count) + 0.5 / count
    draws = iter(sample.T)

    level = LEVEL_STEP.quantile(next(draws))
    drift = DRIFT_SIZE.quantile(next(draws))
    slope = SLOPE_STEP.quantile(next(draws))
    ar = AR_STEP.quantile(next(draws))
    noise = 1 / (1 + level + ar)  # so that these three add up to 1
    level, ar = level * noise, ar * noise

    season_start, season_step = [], []
    for period, orders in zip(seasons, harmonics, strict=True):
        size, change = SEASON_SIZE.quantile(next(draws)), SEASON_CHANGE.quantile(next(draws))
        spectrum = orders[:, None] ** (-STEEPEST_SPECTRUM * next(draws))
        spectrum[2 * orders == period] /= 2  # the Nyquist frequency has no sine
        shares = np.repeat(2 * spectrum / spectrum.sum(0), 2, axis=0)
        season_start.append(shares * size)
        season_step.append(shares * change * (size > 0) / period)

    slope_damping, ar_damping, drift_damping = (
        np.take(choices, (next(draws) * len(choices)).astype(int))
        for choices in (SLOPE_DAMPING, AR_DAMPING, DRIFT_DAMPING)
    )
    drift_step = DRIFT_STEP.quantile(next(draws))
    low, high = OUTLIER_LIMITS
    stationary = slope / (1 - slope_damping**2), ar / (1 - ar_damping**2)
    cycles = [orders / period for period, orders in zip(seasons, harmonics, strict=True)]
    return Bank(
        start=np.vstack([np.full(count, DIFFUSE), drift, *stationary, *season_start]),
        step=np.vstack([level, drift_step, slope, ar, *season_step]),
        noise=noise,
        drift_damping=drift_damping,
        slope_damping=slope_damping,
        ar_damping=ar_damping,
        outlier_limit=low * (high / low) ** next(draws),
        frequencies=2 * math.pi * np.concatenate([[], *cycles]),
    )


def _harmonics(seasons: tuple[float, ...]) -> list[np.ndarray]:
    """Each period's harmonics, less those that a shorter period has too."""
    taken: set[float] = set()
    harmonics = []
    for period in seasons:
        orders = range(1, min(int(period // 2), MOST_HARMONICS) + 1)
        fresh = [order for order in orders if round(order / period, 9) not in taken]
        taken |= {round(order / period, 9) for order in fresh}
        harmonics.append(np.array(fresh, float))
    return harmonics
