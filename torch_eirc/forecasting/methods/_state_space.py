"""A fixed sample of structural models, which the data weigh in place of fitting one.

Each model adds up a wandering level, a lasting drift, a slope that soon fades, a passing deviation,
seasonal waves and noise. They differ in how much each part varies.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

LEVEL, DRIFT, SLOPE, DEVIATION, FIRST_WAVE = range(5)  # rows of a model's state
# The share of each that is left after a step:
DRIFT_KEEPS, SLOPE_KEEPS, DEVIATION_KEEPS = (1.0, 0.985), (0.5, 0.7, 0.88), (0.6, 0.85, 0.97)
TREND = slice(1, 1 + len(DRIFT_KEEPS + SLOPE_KEEPS))  # among `Bank.parts`
_WAVES = TREND.stop + len(DEVIATION_KEEPS)  # where they start there
MOST_HARMONICS = 26
MODELS, FEWER_MODELS, MANY_WAVES = 256, 128, 24
UNKNOWN = 1e7  # the variance of a level that has not been seen yet


class Prior(NamedTuple):
    """A variance, relative to that of a step: even in its logarithm from `low` to `high`."""

    low: float
    high: float
    absent: float = 0.0  # the share of models without this part
    dominant: float = 0.0  # the share in which it is far larger, for series with little noise

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        knots = [self.absent, 1 - self.dominant, 1.0]
        logs = np.interp(shares, knots, [self.low, self.high, self.high + 9])
        return np.where(shares < self.absent, 0.0, np.exp(logs))


LEVEL_STEP = Prior(-3, 4)
DEVIATION_STEP = Prior(-2, 5, absent=0.35)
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
    step: np.ndarray  # (D, G) what each step adds to them
    noise: np.ndarray  # (G,) the variance of an observation
    drift_keep: np.ndarray  # (G,)
    slope_keep: np.ndarray  # (G,)
    deviation_keep: np.ndarray  # (G,)
    outlier_limit: np.ndarray  # (G,) a larger error moves the state only as far as this one
    frequencies: np.ndarray  # of the waves, in radians a step; each has a cosine and a sine

    def loadings(self, steps: int) -> np.ndarray:
        """What each state adds to the observation at each step, (steps, D)."""
        angles = np.arange(steps)[:, None] * self.frequencies
        rows = np.zeros((steps, len(self.start)))
        rows[:, [LEVEL, DEVIATION]] = 1
        rows[:, FIRST_WAVE::2], rows[:, FIRST_WAVE + 1 :: 2] = np.cos(angles), np.sin(angles)
        return rows

    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each part's state and its models. States that are damped unlike cannot be averaged."""
        everyone = np.ones(len(self.noise), bool)
        parts = [(LEVEL, everyone)]
        parts += [(DRIFT, self.drift_keep == keep) for keep in DRIFT_KEEPS]
        parts += [(SLOPE, self.slope_keep == keep) for keep in SLOPE_KEEPS]
        parts += [(DEVIATION, self.deviation_keep == keep) for keep in DEVIATION_KEEPS]
        parts += [(row, everyone) for row in range(FIRST_WAVE, len(self.start))]
        rows, members = zip(*parts, strict=True)
        return np.array(rows), np.array(members, float)

    def from_now(self, parts: np.ndarray) -> np.ndarray:
        """Rotate (T, parts), so that each row counts the harmonics' phases from its own step."""
        turns = np.exp(-1j * np.arange(len(parts))[:, None] * self.frequencies)
        waves = np.ascontiguousarray(parts[:, _WAVES:]).view(complex) * turns
        return np.hstack([parts[:, :_WAVES], waves.view(float)])

    def response(self, horizon: int) -> np.ndarray:
        """What each part adds to a forecast, (parts, horizon)."""
        leads = np.arange(1, horizon + 1)
        slopes = [np.cumsum(keep ** (leads - 1)) for keep in DRIFT_KEEPS + SLOPE_KEEPS]
        deviations = [keep**leads for keep in DEVIATION_KEEPS]
        waves = [wave(speed * leads) for speed in self.frequencies for wave in (np.cos, np.sin)]
        return np.array([np.ones(horizon), *slopes, *deviations, *waves])


@functools.lru_cache(64)
def bank_for(seasons: tuple[float, ...]) -> Bank:
    """The models for series with these periods. They are the same in every run."""
    harmonics = _harmonics(seasons)
    count = MODELS if sum(map(len, harmonics)) <= MANY_WAVES else FEWER_MODELS
    sample = qmc.Sobol(10 + 3 * len(seasons), scramble=False).random(count) + 0.5 / count
    draws = iter(sample.T)

    level = LEVEL_STEP.quantile(next(draws))
    drift = DRIFT_SIZE.quantile(next(draws))
    slope = SLOPE_STEP.quantile(next(draws))
    deviation = DEVIATION_STEP.quantile(next(draws))
    noise = 1 / (1 + level + deviation)  # so that these three add up to 1
    level, deviation = level * noise, deviation * noise

    wave_start, wave_step = [], []
    for period, orders in zip(seasons, harmonics, strict=True):
        size, change = SEASON_SIZE.quantile(next(draws)), SEASON_CHANGE.quantile(next(draws))
        spectrum = orders[:, None] ** (-STEEPEST_SPECTRUM * next(draws))
        spectrum[2 * orders == period] /= 2  # the fastest wave has no sine
        shares = np.repeat(2 * spectrum / spectrum.sum(0), 2, axis=0)
        wave_start.append(shares * size)
        wave_step.append(shares * change * (size > 0) / period)

    slope_keep, deviation_keep, drift_keep = (
        np.take(keeps, (next(draws) * len(keeps)).astype(int))
        for keeps in (SLOPE_KEEPS, DEVIATION_KEEPS, DRIFT_KEEPS)
    )
    drift_step = DRIFT_STEP.quantile(next(draws))
    low, high = OUTLIER_LIMITS
    settled = slope / (1 - slope_keep**2), deviation / (1 - deviation_keep**2)
    cycles = [orders / period for period, orders in zip(seasons, harmonics, strict=True)]
    return Bank(
        start=np.vstack([np.full(count, UNKNOWN), drift, *settled, *wave_start]),
        step=np.vstack([level, drift_step, slope, deviation, *wave_step]),
        noise=noise,
        drift_keep=drift_keep,
        slope_keep=slope_keep,
        deviation_keep=deviation_keep,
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
