"""Small reservoirs side by side, with a readout for each step ahead that never sees its future."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from ..auto._reservoir import Settings, build_layer
from ..functional._ridge import solve
from ..functional._statistics import measure, merge
from ..nn._ensemble import EIReservoirEnsemble

NEURONS = 32  # in each reservoir
RUNG_RATIO, FEWEST_RUNGS = 1.5, 12
_MOST_CELLS = 4_000_000  # of rates in one run


@functools.lru_cache(16)
def _ensemble(settings: tuple[Settings, ...], channels: int, seed: int) -> EIReservoirEnsemble:
    silent = torch.zeros(channels, dtype=torch.bool)
    seeds = np.random.SeedSequence(seed).generate_state(len(settings)).tolist()
    return EIReservoirEnsemble(
        [build_layer(each, silent, NEURONS, own) for each, own in zip(settings, seeds, strict=True)]
    )


def responses(
    settings: tuple[Settings, ...], drives: list[np.ndarray], steps: list[np.ndarray], seed: int
) -> list[np.ndarray]:
    """Run the reservoirs on each standardised drive (T, F); return their rates at its `steps`.

    The rates are centred, and scaled so that each reservoir varies about as much as one input.
    """
    ensemble = _ensemble(settings, drives[0].shape[1], seed)
    amplitude = torch.tensor([each.amplitude(NEURONS) for each in settings]).view(-1, 1, 1, 1)
    found = {}
    waiting = sorted(range(len(drives)), key=lambda number: len(drives[number]))
    while waiting:
        longest = len(drives[waiting[-1]])
        count = max(_MOST_CELLS // (longest * NEURONS * len(settings)), 1)
        waiting, numbers = waiting[:-count], waiting[-count:]
        padded = [np.pad(drives[n], ((0, longest - len(drives[n])), (0, 0))) for n in numbers]
        rates, _ = ensemble(amplitude * torch.from_numpy(np.stack(padded)), per_member=True)
        rates = (rates - ensemble.target_rate[:, None, None]) / amplitude
        for number, own in zip(numbers, rates.permute(1, 2, 0, 3).numpy(), strict=True):
            found[number] = own[steps[number]].reshape(len(steps[number]), -1)
    return [found[number] for number in range(len(drives))]


def direct_forecasts(
    features: np.ndarray,
    targets: np.ndarray,
    ages: np.ndarray,
    fitted: np.ndarray,
    ridges: Sequence[float],
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each row's targets by ridge regression on rows whose targets were known by then.

    The readouts are solved at a ladder of ages, not at every step.

    Args:
        features: (rows, N), from any number of series.
        targets: (rows, H), for 1 to H steps after each row. NaN counts as 0.
        ages: (rows,) steps from each row to the end of its series.
        fitted: (rows,) the rows to learn from.
        ridges: The penalties to try.

    Returns:
        The predictions (ridges, rows, H), which are 0 where there was nothing to learn from, and
        the readouts (ridges, N, H) for the rows of age 0.
    """
    leads = np.arange(1, targets.shape[1] + 1)
    predictions = np.zeros((len(ridges), *targets.shape))
    latest = np.zeros((len(ridges), features.shape[1], len(leads)))
    rungs = _rungs(int(ages.max()))
    statistics, above = None, math.inf
    for rung, below in zip(rungs[:0:-1], rungs[-2::-1], strict=True):
        new, above = fitted & (rung <= ages) & (ages < above), rung
        if new.any():
            pair = features[new], np.nan_to_num(targets[new])
            statistics = merge(statistics, measure(*map(torch.from_numpy, pair)))
        if statistics is None:
            continue
        # A row this old or older had its target of lead h by the age `rung - h`.
        rows = np.flatnonzero((ages < rung) & (ages + len(leads) > below))
        needed = ages[rows, None] + leads
        served = (below < needed) & (needed <= rung)
        solutions = [solve(statistics, ridge, torch.float64, bias=False) for ridge in ridges]
        weights = np.stack([solution.weight.numpy().T for solution in solutions])
        predictions[:, rows] += served * (features[rows] @ weights)
        latest[..., below:rung] = weights[..., below:rung]
    return predictions, latest


def _rungs(oldest: int) -> list[int]:
    rungs = [0]
    while rungs[-1] < oldest:
        step = min(rungs[-1] * (RUNG_RATIO - 1), oldest / FEWEST_RUNGS)
        rungs.append(rungs[-1] + max(round(step), 1))
    return rungs
