"""The direct strategy: small reservoirs, and for each lead a readout fitted only on its past."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch

from ..._runtime._threads import blas_threads
from ..._runtime._torch import cpu_by_default
from ...auto.fit._candidates import Settings, build_layer
from ...functional.ridge._normal_equations import cholesky_weights
from ...nn.models._ensemble import EIReservoirEnsemble

NEURONS = 32  # in each reservoir
REFIT_RATIO, FEWEST_REFITS = 1.5, 12
_MOST_CELLS = 4_000_000  # of rates in one run


@functools.lru_cache(16)
def _ensemble(settings: tuple[Settings, ...], channels: int, seed: int) -> EIReservoirEnsemble:
    seeds = np.random.SeedSequence(seed).generate_state(len(settings)).tolist()
    with torch.inference_mode(False), cpu_by_default():
        constant = torch.zeros(channels, dtype=torch.bool)
        pairs = zip(settings, seeds, strict=True)
        return EIReservoirEnsemble(
            [build_layer(each, constant, NEURONS, own) for each, own in pairs]
        )


def responses(
    settings: tuple[Settings, ...], drives: list[np.ndarray], steps: list[np.ndarray], seed: int
) -> list[np.ndarray]:
    """Run the reservoirs on each standardised drive (T, F); return their rates at its `steps`.

    The rates are centred, and scaled so that each reservoir varies about as much as one input.
    """
    ensemble = _ensemble(settings, drives[0].shape[1], seed)
    amplitude = np.reshape([each.amplitude(NEURONS) for each in settings], (-1, 1, 1, 1))
    found = {}
    waiting = sorted(range(len(drives)), key=lambda number: len(drives[number]))
    while waiting:
        longest = len(drives[waiting[-1]])
        count = max(_MOST_CELLS // (longest * NEURONS * len(settings)), 1)
        waiting, numbers = waiting[:-count], waiting[-count:]
        padded = [np.pad(drives[n], ((0, longest - len(drives[n])), (0, 0))) for n in numbers]
        rates, _ = ensemble(amplitude * np.stack(padded), per_member=True)
        rates = (rates - ensemble.target_rate[:, None, None]).numpy() / amplitude
        for number, own in zip(numbers, rates.transpose(1, 2, 0, 3), strict=True):
            found[number] = own[steps[number]].reshape(len(steps[number]), -1)
    return [found[number] for number in range(len(drives))]


@blas_threads(1)  # more would spin between the small products, and slow everything else
def direct_forecasts(
    features: np.ndarray,
    targets: np.ndarray,
    ages: np.ndarray,
    fitted: np.ndarray,
    ridges: Sequence[float],
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each row's targets by ridge regression on rows whose targets were known by then.

    The window expands, and the readouts are refitted at some ages, not at every step.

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
    refits = _refit_ages(int(ages.max()))
    gram, cross = np.zeros((features.shape[1],) * 2), np.zeros(latest.shape[1:])
    penalties, above = np.array(ridges, float), math.inf
    for refit, below in zip(refits[:0:-1], refits[-2::-1], strict=True):
        new, above = fitted & (refit <= ages) & (ages < above), refit
        examples = features[new]
        gram += examples.T @ examples
        cross += examples.T @ np.nan_to_num(targets[new])
        if not cross.any():
            continue
        # Bounded features and these ridges keep the problem well conditioned.
        weights = cholesky_weights(*map(torch.from_numpy, (gram, cross, penalties)))[0].numpy()
        # A row this old or older had its target of lead h by the age `refit - h`.
        rows = np.flatnonzero((ages < refit) & (ages + len(leads) > below))
        needed = ages[rows, None] + leads
        served = (below < needed) & (needed <= refit)
        predictions[:, rows] += served * (features[rows] @ weights)
        latest[..., below:refit] = weights[..., below:refit]
    return predictions, latest


def _refit_ages(oldest: int) -> list[int]:
    refits = [0]
    while refits[-1] < oldest:
        step = min(refits[-1] * (REFIT_RATIO - 1), oldest / FEWEST_REFITS)
        refits.append(refits[-1] + max(round(step), 1))
    return refits
