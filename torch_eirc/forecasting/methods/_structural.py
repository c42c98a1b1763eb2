"""Trend and season: the bank's forecasts, on the plain and the logarithmic scale together."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._runtime._threads import for_each
from ..evaluation._history import TINY, History, discounted_sum, ewma
from ._kalman import DISCOUNT, TEMPER, Filtered, run_filters
from ._state_space import TREND, Bank, bank_for

SCALE_TEMPER = 0.5  # on the evidence for each scale
ERROR_DISCOUNT = 0.95
BURN_IN_WEIGHT = 0.2
MANY_GAPS = 0.05  # a series with a larger share gets gains of its own
_MOST_SERIES, _MOST_CELLS = 32, 2_000_000  # in one run of the filters


class BankFit(NamedTuple):
    """What the bank makes of one series."""

    forecasts: np.ndarray  # (origins, leads)
    spreads: np.ndarray  # (origins, leads) their expected absolute errors
    widening: np.ndarray  # (origins, leads) how far the lead alone raises those
    far: np.ndarray  # (horizon,) the forecast from the end
    far_spreads: np.ndarray  # (horizon,)
    # (T,), each after its step has been seen:
    expected: np.ndarray  # the next value
    error_size: np.ndarray  # of forecasts one step ahead
    level: np.ndarray
    slope: np.ndarray
    level_gain: np.ndarray  # the share of an innovation that stays in the level
    log_share: np.ndarray  # the weight of the logarithmic scale

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """Each value less its forecast, and 0 in gaps."""
        return np.nan_to_num(np.append(0, values[1:] - self.expected[:-1]))

    def filled(self, values: np.ndarray) -> np.ndarray:
        """The values with forecasts in the gaps. Interpolation would show them the future."""
        return np.where(np.isnan(values), np.roll(self.expected, 1), values)


def fit_bank(histories: list[History], done: Callable[[int], object]) -> list[BankFit]:
    """Run the bank on each history, and tell `done` how many have just ended."""
    results: dict[int, BankFit] = {}

    def run(numbers: list[int]) -> None:
        found = _run([histories[number] for number in numbers])
        results.update(zip(numbers, found, strict=True))
        done(len(numbers))

    for_each(run, _groups(histories))
    return [results[number] for number in range(len(histories))]


def _groups(histories: list[History]) -> Iterator[list[int]]:
    """The numbers of series that can share gains, a few at a time and the longest first."""
    groups = defaultdict(list)
    for number in np.argsort([-len(history.values) for history in histories]).tolist():
        history = histories[number]
        groups[history.seasons, np.flatnonzero(~_observed(history)).tobytes()].append(number)
    for (seasons, _), numbers in groups.items():
        cells = len(histories[numbers[0]].values) * len(bank_for(seasons).start)
        count = min(max(_MOST_CELLS // cells, 1), _MOST_SERIES)
        yield from (numbers[start : start + count] for start in range(0, len(numbers), count))


def _observed(history: History) -> np.ndarray:
    known = ~np.isnan(history.values)
    return known | (known.mean() >= 1 - MANY_GAPS)


def _run(histories: list[History]) -> Iterator[BankFit]:
    bank = bank_for(histories[0].seasons)
    scales = [_scales(history.values) for history in histories]
    observed = _observed(histories[0])
    filtered = run_filters(bank, [each for pair in scales for each in pair], observed)
    rows = (Filtered(*row) for row in zip(*filtered, strict=True))
    for history, versions in zip(histories, scales, strict=True):
        own = [Filtered(*(part[: len(history.values)] for part in next(rows))) for _ in versions]
        plain = _from_states(history, bank, own[0], logarithmic=False)
        if len(own) == 1:
            yield plain
        else:
            share = _log_share(versions[1], own[0].evidence, own[1].evidence)
            yield _mix(history, plain, _from_states(history, bank, own[1], logarithmic=True), share)


def _scales(values: np.ndarray) -> list[np.ndarray]:
    return [values, np.log(values)] if np.nanmin(values) > TINY else [values]


def _log_share(logs: np.ndarray, plain: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """The weight (T,) of the logarithmic scale, from the evidence for each."""
    known = ~np.isnan(logs)
    log_jacobian = np.append(0, discounted_sum(logs[known][1:], DISCOUNT))
    log_odds = logarithmic - TEMPER * log_jacobian[known.cumsum() - 1] - plain
    return (1 + np.tanh(SCALE_TEMPER * log_odds / 2)) / 2


def _mix(history: History, plain: BankFit, logged: BankFit, share: np.ndarray) -> BankFit:
    shares = [share[history.origins, None]] * 3 + [share[-1]] * 2
    shares += [share] * (len(plain) - len(shares))
    return BankFit(*(a + s * (b - a) for a, b, s in zip(plain, logged, shares, strict=True)))


def _from_states(history: History, bank: Bank, filtered: Filtered, logarithmic: bool) -> BankFit:
    """Turn one scale's states into forecasts in the series' own units."""
    values = np.log(history.values) if logarithmic else history.values
    states, gains = (bank.from_now(part) for part in filtered[:2])
    response = bank.response(history.horizon)
    expected = states @ response[:, 0]
    errors = np.abs(np.append(np.nan, values[1:] - expected[:-1]))
    error_size = _error_size(errors, history.burn_in)

    def ahead(origins: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        forecasts = states[origins] @ response[:, :count]
        # The impulse response: each innovation to come moves later values as it moves forecasts.
        squares = np.square(gains[origins] @ response[:, :count])
        widening = np.sqrt(1 + squares.cumsum(1) - squares)
        spreads = error_size[origins, None] * widening
        if not logarithmic:
            return forecasts, spreads, widening
        # Growth goes on in a straight line, since a few good years rarely compound.
        growth = (states[origins, TREND] @ response[TREND, :count]).clip(min=0)
        forecasts = _exp(forecasts - growth) * (1 + growth)
        return forecasts, forecasts * spreads + TINY, widening

    far, far_spreads, _ = ahead(history.origins[-1:], history.horizon)
    level, slope = states[:, 0], states[:, TREND].sum(1)
    unit = _exp(level) if logarithmic else 1.0
    return BankFit(
        *ahead(history.origins, history.leads),
        far[0],
        far_spreads[0],
        expected=_exp(expected) if logarithmic else expected,
        error_size=unit * error_size,
        level=_exp(level) if logarithmic else level,
        slope=unit * slope,
        level_gain=gains[:, 0],
        log_share=np.full(len(values), float(logarithmic)),
    )


def _error_size(errors: np.ndarray, burn_in: int) -> np.ndarray:
    """The recent mean of the (T,) errors. Those of the burn-in hardly count."""
    weights = np.where(np.arange(len(errors)) < burn_in, BURN_IN_WEIGHT, 1.0)
    weights[np.isnan(errors)] = np.nan
    total, count = (ewma(part, ERROR_DISCOUNT) for part in (weights * errors, weights))
    return total / (count + TINY) + TINY


def _exp(logs: np.ndarray) -> np.ndarray:
    """Values are at most 1, so a far larger one comes from a wild early state."""
    return np.exp(logs.clip(-100, 5))
