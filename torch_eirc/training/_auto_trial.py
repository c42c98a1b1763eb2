"""Judging one candidate reservoir on blocks of data that its readout has not seen."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._threads import blas_threads, thread_count
from ..nn._layer import EIReservoirLayer
from ._auto_data import Rows, View
from ._auto_loop import TINY, Loop
from ._auto_reservoir import Settings, build_layer
from ._auto_ridge import Array, HeldOut, RidgePath

LONGEST_BLOCK = 48
MOST_FORECASTS = 24
MOST_BLOCKS = 200
MOST_JUDGED_OUTPUTS = 32
LONG_STEPS = 1000
VALID_REWARD = 10.0
ESCAPE_PENALTY = 3.0


@dataclass(frozen=True)
class Trial:
    """A candidate with its best ridge. `loss` is a log of squared error: lower is better."""

    settings: Settings
    view: View
    layer: EIReservoirLayer
    weight: Array
    bias: Array
    ridge: float
    loss: float
    step_error: float
    horizon: int


def _blocks(rows: Rows) -> np.ndarray:
    """Row numbers (B, M) of runs within a sequence, spread evenly and ending with the data."""
    usable = rows.usable.numpy()
    typical = int(np.median(np.repeat(rows.lengths, rows.lengths)[usable])) - rows.washout
    length = max(min(LONGEST_BLOCK, usable.sum() // 8, typical, rows.room().max()), 1)
    count = min(usable.sum() // length, MOST_FORECASTS if rows.closed_loop else MOST_BLOCKS)
    return rows.runs(count, length)


def _features(layer: EIReservoirLayer, drive: Tensor, rows: Rows) -> Array:
    features = np.empty((len(drive), layer.hidden_size + layer.input_size))
    features[:, layer.hidden_size :] = drive.numpy()
    for index in rows.by_length():
        features[index.numpy(), : layer.hidden_size] = layer(drive[index])[0].numpy()
    return features


def run_trial(view: View, settings: Settings, size: int, seed: int, final: bool) -> Trial:
    """Fit a reservoir of `size` neurons. A `final` trial tries more ridges and tests stability."""
    rows, amplitude = view.rows, settings.amplitude(size)
    layer = build_layer(settings, view.constant, size, seed)
    features = _features(layer, amplitude * view.drive, rows)
    usable, blocks = rows.usable.numpy(), _blocks(rows)
    values, scale = view.values.numpy(), view.error_scale.numpy()
    if not (final or rows.closed_loop) and (varying := np.flatnonzero(scale)).size:
        judged = varying[:: -(-len(varying) // MOST_JUDGED_OUTPUTS)]
        values, scale = values[:, judged], scale[judged]

    # The guess suits independent one-step errors. Correlated ones and forecasts want more.
    steps = np.array((-1, 0, 0.5, 1, 2, 3, 5) if final else (0, 1, 2.5))
    with blas_threads(thread_count()):
        path = RidgePath(features[usable], values[usable])
        guess = path.first_guess()
        if rows.closed_loop:  # the more exact the fit, the further off the stable ridge can be
            steps *= max(1, np.log10(path.values.sum() / guess + 1) / 7)
        ridges = np.maximum(guess * 10**steps, path.floor)
        held = HeldOut(path, features[blocks], values[blocks], usable[blocks], ridges[0])
        step_errors, readouts = np.empty(len(ridges)), []
        for k, ridge in enumerate(ridges):
            errors = held.errors(ridge)
            step_errors[k] = np.square(errors * scale)[usable[blocks]].mean()
            if rows.closed_loop:
                readouts.append(held.solutions(ridge, errors))

    losses = np.log(step_errors + TINY)
    if rows.closed_loop:
        loop = Loop(layer, view, amplitude, features)
        losses, accurate = loop.held_out(blocks, readouts)
        losses = _with_long_runs(loop, losses, accurate, [path.solution(r) for r in ridges], final)
    k = int(losses.argmin())
    horizon = blocks.shape[1] if rows.closed_loop else 0
    scores = float(ridges[k]), float(losses[k]), float(step_errors[k])
    return Trial(settings, view, layer, *path.solution(ridges[k]), *scores, horizon)


def _with_long_runs(
    loop: Loop,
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
    for k in np.argsort(losses):
        if accurate[k] or (final and losses[k] < best):
            valid, escapes = loop.long_runs(*solutions[k], LONG_STEPS * (1 + final))
            losses[k] += ESCAPE_PENALTY * escapes * final
            losses[k] -= VALID_REWARD * np.log1p(valid / LONGEST_BLOCK) * accurate[k]
        best = min(best, losses[k])
    return losses
