"""The Kalman filters of a whole bank of models, over a batch of series.

A filter's gains do not depend on the values, so the batch shares them. Inner loops run over the
models, where they vectorise.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.cpu._jit import kernel, reordering_part
from ._state_space import AR, DRIFT, LEVEL, SLOPE, Bank

DISCOUNT = 0.995  # the share of a model's past errors that still counts after a step
TEMPER = 0.55  # a power on the likelihood: no model is true, so none should win outright
RECENT_DISCOUNT = 0.8
BURN_IN = 5  # before which no error can be told to be an outlier
_ERRORS, _RECENT_ERRORS, _LOG_SPREADS, _WEIGHTS = range(4)  # rows of a series' record


class Filtered(NamedTuple):
    """Weighted means over the models, after each step of each series. See `Bank.parts`."""

    states: np.ndarray  # (B, T, parts)
    gains: np.ndarray  # (B, T, parts) how far an innovation of 1 moves the states
    evidence: np.ndarray  # (B, T) the log of the summed, tempered likelihoods


def run_filters(bank: Bank, series: list[np.ndarray], observed: np.ndarray) -> Filtered:
    """Filter `series`, which start together. The gains are exact for gaps at `~observed`."""
    lengths = np.array([len(each) for each in series])
    values = np.zeros((len(series), lengths.max()))
    for row, each in zip(values, series, strict=True):
        row[: len(each)] = each

    loadings, (rows, members) = bank.loadings(lengths.max()), bank.parts()
    shape = (*values.shape, len(rows))
    result = Filtered(np.zeros(shape), np.zeros(shape), np.zeros(values.shape))
    _filter(bank, values, lengths, observed, loadings, rows, members, result)
    return result


@kernel
def _filter(
    bank: Bank,
    values: np.ndarray,
    lengths: np.ndarray,
    observed: np.ndarray,
    loadings: np.ndarray,
    rows: np.ndarray,
    members: np.ndarray,
    result: Filtered,
) -> None:
    size, models = bank.start.shape
    covariance = np.zeros((size, size, models))
    states = np.zeros((len(values), size, models))
    records = np.zeros((len(values), 4, models))
    counts = np.zeros((len(values), 3))  # of errors: plain, under DISCOUNT, under RECENT_DISCOUNT
    gain, scratch = np.zeros((size, models)), np.zeros((3, models))
    spread, log_spread, innovation = scratch[0], scratch[1], scratch[2]
    for g in range(models):
        for i in range(size):
            covariance[i, i, g] = bank.start[i, g]
        for b in range(len(values)):
            states[b, LEVEL, g], records[b, _WEIGHTS, g] = values[b, 0], 1 / models

    for t in range(values.shape[1]):
        _update_covariance(bank, covariance, loadings[t], observed[t], gain, spread, log_spread)
        for b in range(len(values)):
            if t >= lengths[b]:
                continue
            state, record = states[b], records[b]
            result.evidence[b, t] = result.evidence[b, max(t - 1, 0)]
            if t > 0 and not np.isnan(values[b, t]):
                _innovate(state, loadings[t], values[b, t], innovation)
                _score(bank, innovation, spread, log_spread, record, counts[b])
                result.evidence[b, t] = _weigh(record, counts[b, 1])
                for i in range(size):
                    for g in range(models):
                        state[i, g] += gain[i, g] * innovation[g]
            _average(state, record[_WEIGHTS], rows, members, result.states[b, t])
            _average(gain, record[_WEIGHTS], rows, members, result.gains[b, t])
            _predict(bank, state)
        _predict_covariance(bank, covariance)


@reordering_part
def _update_covariance(
    bank: Bank,
    covariance: np.ndarray,
    loading: np.ndarray,
    observed: bool,
    gain: np.ndarray,
    spread: np.ndarray,
    log_spread: np.ndarray,
) -> None:
    """Measurement update; sets the `gain` and the innovation's standard deviation, `spread`."""
    size, models = gain.shape
    for g in range(models):
        spread[g] = bank.noise[g]
    for i in range(size):
        gain[i] = 0
        for j in range(size):
            for g in range(models):
                gain[i, g] += covariance[i, j, g] * loading[j]
        for g in range(models):
            spread[g] += gain[i, g] * loading[i]
    for i in range(size):
        for g in range(models):
            gain[i, g] /= spread[g]
    for i in range(size if observed else 0):
        for j in range(size):
            for g in range(models):
                covariance[i, j, g] -= gain[i, g] * gain[j, g] * spread[g]
    for g in range(models):
        spread[g] = np.sqrt(spread[g])
        log_spread[g] = np.log(spread[g])


@reordering_part
def _predict(bank: Bank, state: np.ndarray) -> None:
    """The time update of (D, G). The seasonal states stay, since their loadings turn."""
    for g in range(state.shape[1]):
        state[LEVEL, g] += state[DRIFT, g] + state[SLOPE, g]
        state[DRIFT, g] *= bank.drift_damping[g]
        state[SLOPE, g] *= bank.slope_damping[g]
        state[AR, g] *= bank.ar_damping[g]


@reordering_part
def _predict_covariance(bank: Bank, covariance: np.ndarray) -> None:
    size, _, models = covariance.shape
    for i in range(size):
        _predict(bank, covariance[i])
    for j in range(size):
        _predict(bank, covariance[:, j])
        for g in range(models):
            covariance[j, j, g] += bank.step[j, g]


@reordering_part
def _innovate(state: np.ndarray, loading: np.ndarray, value: float, innovation: np.ndarray) -> None:
    innovation[:] = value
    for i in range(len(state)):
        for g in range(len(innovation)):
            innovation[g] -= loading[i] * state[i, g]


@reordering_part
def _score(
    bank: Bank,
    innovation: np.ndarray,
    spread: np.ndarray,
    log_spread: np.ndarray,
    record: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add each model's `innovation` to its record, and clip it if it is an outlier."""
    for g in range(len(innovation)):
        size = abs(innovation[g]) / spread[g]
        if counts[0] >= BURN_IN:
            # Recent errors raise the limit, so that a lasting jump is soon believed.
            usual = max(record[_ERRORS, g] / counts[1], record[_RECENT_ERRORS, g] / counts[2])
            limit = bank.outlier_limit[g] * usual * spread[g]
            innovation[g] = min(max(innovation[g], -limit), limit)
        record[_ERRORS, g] = DISCOUNT * record[_ERRORS, g] + size
        record[_RECENT_ERRORS, g] = RECENT_DISCOUNT * record[_RECENT_ERRORS, g] + size
        record[_LOG_SPREADS, g] = DISCOUNT * record[_LOG_SPREADS, g] + log_spread[g]
    counts[0] += 1
    counts[1] = DISCOUNT * counts[1] + 1
    counts[2] = RECENT_DISCOUNT * counts[2] + 1


@reordering_part
def _weigh(record: np.ndarray, count: float) -> float:
    """Weigh the models by the likelihood of Laplace errors of unknown size; return the evidence."""
    weights, best, total = record[_WEIGHTS], -np.inf, 0.0
    for g in range(len(weights)):
        misfit = count * np.log(record[_ERRORS, g] + 1e-14) + record[_LOG_SPREADS, g]
        weights[g] = -TEMPER * misfit
        best = max(best, weights[g])
    for g in range(len(weights)):
        weights[g] = np.exp(max(weights[g] - best, -100.0))  # subnormal numbers are slow
        total += weights[g]
    for g in range(len(weights)):
        weights[g] /= total
    return best + np.log(total)


@reordering_part
def _average(
    state: np.ndarray, weights: np.ndarray, rows: np.ndarray, members: np.ndarray, out: np.ndarray
) -> None:
    for part in range(len(rows)):
        row, total = state[rows[part]], 0.0
        for g in range(len(weights)):
            total += weights[g] * members[part, g] * row[g]
        out[part] = total
