"""Judging one candidate reservoir on blocks of data that its readout has not seen."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..._runtime._threads import for_each
from ..._runtime._torch import cpu_by_default
from ...functional.ridge._path import Array, HeldOut, RidgePath
from ...nn.layer._layer import EIReservoirLayer
from ._candidates import Settings, build_layer
from ._closed_loop import TINY, ClosedLoop
from ._data import Rows, View

Job = tuple[View, Settings]
Result = TypeVar("Result")

LONGEST_BLOCK = 48
MOST_FORECASTS = 24
MOST_BLOCKS = 200
MOST_JUDGED_OUTPUTS = 32
LONG_STEPS = 1000
# Ridges to try, in decades above a first guess; and further up, if the last of them wins.
PILOT_DECADES, FINAL_DECADES, FURTHER_DECADES = (0, 1, 2.5), (-1, 0, 1, 2, 3.5), (1, 2, 3.5, 5)
USUAL_DECADES = 7  # between the summed variances and a first guess, for a fit that is not exact
NOISY = 1e-3  # a larger one-step error means that the data bring noise of their own
# Terms of the loss, beside the log of the held-out squared error.
WEIGHT_PENALTY = 0.005  # times the log of the squared readout weights
FREEDOM_PENALTY = 0.7  # times the degrees of freedom per sample
ONE_STEP_WEIGHT = 0.5  # times the log of a forecaster's one-step error
ESCAPE_PENALTY = 3.0  # times the share of long forecasts that leave the data's range
VALID_REWARD = 10.0  # times the log of how long they stay valid


@dataclass(frozen=True)
class Trial:
    """A candidate with its best ridge. `loss` is a log of squared error: lower is better."""

    settings: Settings
    view: View
    layer: EIReservoirLayer
    horizon: int
    weight: Array
    bias: Array
    ridge: float
    loss: float
    step_error: float
    freedom: float


@contextmanager
def searching() -> Iterator[None]:
    """No gradients, and ordinary new tensors on the CPU, whatever the caller's modes."""
    with torch.inference_mode(False), torch.no_grad(), cpu_by_default():
        yield


def in_parallel(work: Callable[..., Result], jobs: list[Any], *shared: object) -> list[Result]:
    results: dict[int, Result] = {}
    for_each(lambda k: results.update({k: work(*jobs[k], *shared)}), range(len(jobs)))
    return [results[k] for k in range(len(jobs))]


def held_out_blocks(rows: Rows) -> np.ndarray:
    """Row numbers (B, M) of runs within a sequence, spread evenly and ending with the data."""
    usable = rows.usable.numpy()
    own_length = np.repeat(rows.lengths, rows.lengths)  # of each row's sequence
    typical = int(np.median(own_length[usable])) - rows.washout
    length = max(min(LONGEST_BLOCK, usable.sum() // 8, typical, rows.room().max()), 1)
    # A block gives one forecast, so short series need blocks that overlap.
    count = MOST_FORECASTS if rows.closed_loop else min(usable.sum() // length, MOST_BLOCKS)
    return rows.runs(count, length)


def noisy_drive(view: View, settings: Settings, size: int, seed: int) -> Tensor:
    """What the layer is fitted on. Noise teaches the readout to return to the attractor."""
    drive = view.drive
    if settings.noise:
        noise = np.random.default_rng([seed, 1]).standard_normal(drive.shape)
        drive = drive + settings.noise * torch.from_numpy(noise) * ~view.constant
    return settings.amplitude(size) * drive


def features_of(layer: EIReservoirLayer, drive: Tensor, rows: Rows) -> Array:
    features = np.empty((len(drive), layer.hidden_size + layer.input_size))
    features[:, layer.hidden_size :] = drive.numpy()
    for index in rows.by_length():
        features[index.numpy(), : layer.hidden_size] = layer(drive[index])[0].numpy()
    return features


def run_trial(view: View, settings: Settings, size: int, seed: int, final: bool) -> Trial:
    """Fit a reservoir of `size` neurons. A `final` trial tries more ridges and tests stability."""
    rows, amplitude = view.rows, settings.amplitude(size)
    layer = build_layer(settings, view.constant, size, seed)
    features = features_of(layer, noisy_drive(view, settings, size, seed), rows)
    usable, blocks = rows.usable.numpy(), held_out_blocks(rows)
    values, scale = view.values.numpy(), view.error_scale.numpy()
    if not rows.closed_loop and len(scale) > MOST_JUDGED_OUTPUTS:
        varying = np.flatnonzero(scale) if scale.any() else np.array([0])
        judged = varying[:: math.ceil(len(varying) / MOST_JUDGED_OUTPUTS)]
        values, scale = values[:, judged], scale[judged]

    path = RidgePath(features[usable], values[usable])
    # The guess suits independent one-step errors. Correlated ones and forecasts want more.
    guess, decades = path.gcv_ridge(), np.array(FINAL_DECADES if final else PILOT_DECADES)
    if rows.closed_loop:  # the more exact the fit, the further off the stable ridge can be
        exactness = np.log10(path.values.sum() / guess + 1)
        decades *= max(1, exactness / USUAL_DECADES)
    ridges = np.maximum(guess * 10**decades, path.floor)
    held = HeldOut(path, features[blocks], values[blocks], usable[blocks], ridges[0])

    def judge(ridges: Array) -> list[Trial]:
        solutions = [path.solution(ridge) for ridge in ridges]
        errors = [held.errors(ridge) for ridge in ridges]
        one_step = np.array([np.square(part * scale)[usable[blocks]].mean() for part in errors])
        # Large weights that cancel on the inputs seen so far validate well, and then fail at the
        # next record high. Among near ties, this picks the small ones.
        norms = np.array([np.square(weight).sum(1).mean() for weight, _ in solutions])
        losses = WEIGHT_PENALTY * np.log1p(norms * amplitude**2)
        # The best of many noisy scores is too hopeful, the more so the freer the fit.
        freedom = np.array([path.degrees_of_freedom(ridge) for ridge in ridges])
        losses += FREEDOM_PENALTY * freedom / path.count
        if rows.closed_loop:
            loop = ClosedLoop(layer, view, amplitude, features)
            forecasts, accurate = loop.held_out(blocks, list(map(held.solutions, ridges, errors)))
            # Against the variance of a drifting level, any forecast would pass for accurate.
            accurate &= not view.drifts
            # The first step counts too, until it is so exact that only stability matters.
            forecasts += ONE_STEP_WEIGHT * np.log(one_step + NOISY)
            losses = _with_long_runs(loop, losses + forecasts, accurate, solutions, final)
        else:
            losses += np.log(one_step + TINY)
        horizon = blocks.shape[1] * rows.closed_loop
        scores = np.column_stack([ridges, losses, one_step, freedom]).tolist()
        return [
            Trial(settings, view, layer, horizon, *solution, *row)
            for solution, row in zip(solutions, scores, strict=True)
        ]

    trials = judge(ridges)
    if final and min(trials, key=lambda trial: trial.loss) is trials[-1]:
        trials += judge(ridges[-1] * 10 ** np.array(FURTHER_DECADES))
    return min(trials, key=lambda trial: trial.loss)


def completed(trial: Trial, seed: int) -> Trial:
    """The trial with a readout for every output, if only a sample of them was judged."""
    view, layer = trial.view, trial.layer
    if len(trial.bias) == view.values.shape[1]:
        return trial
    drive = noisy_drive(view, trial.settings, layer.hidden_size, seed)
    usable = view.rows.usable.numpy()
    path = RidgePath(features_of(layer, drive, view.rows)[usable], view.values.numpy()[usable])
    weight, bias = path.solution(trial.ridge)
    return replace(trial, weight=weight, bias=bias)


def _with_long_runs(
    loop: ClosedLoop,
    losses: Array,
    accurate: np.ndarray,
    solutions: list[tuple[Array, Array]],
    final: bool,
) -> Array:
    """Add what only long forecasts show: how long they stay true, and whether they stay bounded.

    These use the full fit, which could replay noise by heart. So their accuracy counts only for
    the ridges whose held-out forecasts were `accurate` to the end.
    """
    losses, best = losses.copy(), np.inf
    for rank, k in enumerate(np.argsort(losses)):
        if (accurate[k] and rank < 3) or (final and losses[k] < best):
            weight, bias = solutions[k]
            valid, escapes = loop.long_runs(weight, bias, LONG_STEPS * (1 + final))
            losses[k] += ESCAPE_PENALTY * escapes * final
            losses[k] -= VALID_REWARD * np.log1p(valid / LONGEST_BLOCK) * accurate[k]
        best = min(best, losses[k])
    return losses
