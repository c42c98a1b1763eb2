"""Choosing a forecaster for a short series with little noise, by what good candidates agree on.

A few cycles cannot tell the best of many candidates from a lucky one. But those that have found
the law continue the data alike, while the others each go wrong in their own way.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...functional.ridge._path import Array, HeldOut, RidgePath
from ._candidates import Settings, build_layer
from ._closed_loop import ClosedLoop
from ._data import View
from ._trial import LONG_STEPS, Job, Trial, features_of, held_out_blocks, in_parallel

FEWEST_ROWS, MOST_ROWS = 60, 1200
EXACT, TOO_NOISY = 1e-13, 0.1  # one-step errors, between which the search is worth its time
SMOOTH = 0.05  # a series is smooth if its steps' mean square is under this share of its variance
# Radii, leaks and input gains. Every other combination is odd, where the data allow that.
ROUGH_GRID = (0.1, 0.3, 0.6), (0.0, 0.3, 0.6), (0.1, 0.3, 0.8, 1.6)
SMOOTH_GRID = (0.3, 0.8), (0.0, 0.3, 0.6, 0.8), (0.03, 0.1, 0.3, 0.8)
DECADES = np.array([0, 1, 2, 3.5])  # of ridges above the first guess
PILOTS_KEPT, VOTERS, FINALISTS = 4, 10, 6
NEAR_BEST = 1.5  # in log squared error: the ridges of a finalist that may stand in for its best
VOTED_SHARE = 0.2  # the length of the forecasts that are compared, over that of the data
ESCAPE_COST = 1.0  # the rise in disagreement, as a share, if all long forecasts leave the range


class Entry(NamedTuple):
    """A trial, and its forecast from the end in the data's deviations about their mean."""

    trial: Trial
    forecast: Array
    loop: ClosedLoop


def suits_consensus(ranked: list[Trial]) -> bool:
    """Whether the pilots, best first, show a short series that follows a law and does not drift."""
    view, step_error = ranked[0].view, min(trial.step_error for trial in ranked)
    short = FEWEST_ROWS <= int(view.rows.usable.sum()) <= MOST_ROWS
    steady = not view.drifts and not view.differenced.any()
    return view.rows.closed_loop and short and steady and EXACT < step_error < TOO_NOISY


def consensus(ranked: list[Trial], size: int, seed: int) -> tuple[Trial, int]:
    """The full-size trial nearest to the best candidates' forecasts, and how many were compared."""
    view, pilot_size = ranked[0].view, ranked[0].layer.hidden_size
    known = [(view, trial.settings) for trial in ranked if trial.view is view][:PILOTS_KEPT]
    jobs = list(dict.fromkeys([*known, *_grid(view)]))
    pilots = in_parallel(_entries, jobs, pilot_size, seed)
    pilots.sort(key=lambda entries: entries[0].trial.loss)
    finalists = pilots[:FINALISTS]
    if size != pilot_size:
        best = [(entries[0].trial.view, entries[0].trial.settings) for entries in finalists]
        finalists = in_parallel(_entries, best, size, seed)
    votes = np.stack([entries[0].forecast for entries in pilots[:VOTERS] + finalists])

    def disagreement(entry: Entry) -> float:
        return float(np.abs(entry.forecast - votes).mean())

    # Long runs are dear, so they stop once no other entry could win even if it never escaped.
    winner, lowest = finalists[0][0], np.inf
    for entry in sorted(itertools.chain(*finalists), key=disagreement):
        if disagreement(entry) >= lowest:
            break
        _, escapes = entry.loop.long_runs(entry.trial.weight, entry.trial.bias, LONG_STEPS)
        if (cost := disagreement(entry) * (1 + ESCAPE_COST * escapes)) < lowest:
            winner, lowest = entry, cost
    return winner.trial, len(ranked) + len(jobs) - len(known)


def _grid(view: View) -> Iterator[Job]:
    """Settings with short memories, and odd ones too if the data could be symmetric about 0.

    With every target rate at a half, a reservoir is odd: each swing teaches it its mirror image.
    """
    inputs = view.rows.inputs
    could_be_odd = bool(((inputs.amin(0) < 0) & (inputs.amax(0) > 0)).all())
    odd = View(view.rows, view.differenced, view.drifts, centred=False)
    smooth = view.drive.diff(dim=0).square().mean() < SMOOTH
    for point in itertools.product(*map(enumerate, SMOOTH_GRID if smooth else ROUGH_GRID)):
        positions, (radius, leak, gain) = zip(*point, strict=True)
        if sum(positions) % 2 and could_be_odd:
            yield odd, Settings("random", radius, leak, gain, 0.0)
        else:
            yield view, Settings("random", radius, leak, gain, 1.0)


def _entries(view: View, settings: Settings, size: int, seed: int) -> list[Entry]:
    """The candidate with its best ridge, and then with any that are nearly as good."""
    amplitude, layer = settings.amplitude(size), build_layer(settings, view.constant, size, seed)
    features = features_of(layer, amplitude * view.drive, view.rows)
    values, usable = view.values.numpy(), view.rows.usable.numpy()
    blocks = held_out_blocks(view.rows)
    path = RidgePath(features[usable], values[usable])
    ridges = np.maximum(path.gcv_ridge() * 10**DECADES, path.floor).tolist()
    held = HeldOut(path, features[blocks], values[blocks], usable[blocks], ridges[0])
    errors = [held.errors(ridge) for ridge in ridges]
    loop = ClosedLoop(layer, view, amplitude, features)
    losses = loop.typical_error(blocks, list(map(held.solutions, ridges, errors)))

    # A forecast that runs away should count as one bad vote, and no more.
    low, high, mean = (summary(values[usable], axis=0) for summary in (np.min, np.max, np.mean))
    steps, entries = round(VOTED_SHARE * len(values)), []
    for k in np.argsort(losses)[: np.count_nonzero(losses <= losses.min() + NEAR_BEST)]:
        solution = path.solution(ridges[k])
        step_error = float(np.square(errors[k])[usable[blocks]].mean())
        scores = ridges[k], float(losses[k]), step_error, path.degrees_of_freedom(ridges[k])
        trial = Trial(settings, view, layer, blocks.shape[1], *solution, *scores)
        forecast = loop.continuation(*solution, steps).clip(2 * low - high, 2 * high - low)
        entries.append(Entry(trial, forecast - mean, loop))
    return entries
