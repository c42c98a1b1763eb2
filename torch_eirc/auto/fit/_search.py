"""Which candidates `auto_fit` compares: a fixed few, then a short walk from the best."""

import torch

from ..._runtime._threads import blas_threads
from ._candidates import Settings
from ._consensus import consensus, suits_consensus
from ._data import Rows, View, drift
from ._trial import NOISY, Trial, completed, in_parallel, run_trial

PILOT_SIZE = 200
MOVES = 8
PILOT_ROWS, FINAL_ROWS = 6_000, 20_000
SOME_DRIFT, STRONG_DRIFT = 0.15, 0.5

STARTS = (
    Settings("ring", 0.99, 0.0, 0.002, 0.1),  # linear, with a long memory
    Settings("ring", 0.8, 0.0, 0.002, 0.1),  # linear, with a short one
    Settings("random", 0.9, 0.0, 0.1, 1.0),  # weakly nonlinear
    Settings("random", 0.8, 0.0, 0.8, 1.0),
    Settings("random", 0.8, 0.6, 0.8, 1.0),  # for smooth signals
    Settings("random", 0.3, 0.0, 1.6, 1.0),  # for maps, which need no memory
)
GRIDS = {
    "input_gain": (0.0003, 0.002, 0.01, 0.03, 0.1, 0.3, 0.8, 1.6, 3.2),
    "leak": (0.0, 0.3, 0.6, 0.8, 0.93),
    "radius": (0.03, 0.1, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99),
    "target_spread": (0.1, 1.0, 2.0),
}


def _neighbour(settings: Settings, name: str, direction: int) -> Settings:
    grid = GRIDS[name]
    position = min(max(grid.index(getattr(settings, name)) + direction, 0), len(grid) - 1)
    return Settings._make((settings._asdict() | {name: grid[position]}).values())


def _loss(trial: Trial) -> float:
    # Held-out blocks lie among fitted ones, so they flatter a model of a level that moves on.
    flattered = trial.view.drifts and not trial.view.differenced.any()
    return trial.loss + flattered * (1.0 if trial.horizon else 0.3)


def _views(rows: Rows) -> list[View]:
    """The ways to present the data, the likelier first."""
    share = drift(rows) * (max(rows.lengths) > 1)
    drifts = bool(share.max() > STRONG_DRIFT)
    views = [View(rows, torch.zeros_like(share, dtype=torch.bool), drifts)]
    if share.max() > SOME_DRIFT:
        views.insert(0 if drifts else 1, View(rows, share > SOME_DRIFT, drifts))
    return views


def _pilots(views: list[View], size: int, seed: int) -> list[Trial]:
    """Try the starts, then step one setting at a time for as long as that helps. Best first."""
    starts = [(views[0], settings) for settings in STARTS]
    tried = dict(zip(starts, in_parallel(run_trial, starts, size, seed, False), strict=True))

    def pilot(view: View, settings: Settings) -> Trial:
        if (view, settings) not in tried:
            tried[view, settings] = run_trial(view, settings, size, seed, False)
        return tried[view, settings]

    best = min(tried.values(), key=_loss)
    for view in views[1:]:
        best = min(best, pilot(view, STARTS[0]), pilot(view, best.settings), key=_loss)
    for name in 2 * list(GRIDS):
        for direction in (-1, 1):
            start = best
            while len(tried) < len(STARTS) + MOVES:
                trial = pilot(best.view, _neighbour(best.settings, name, direction))
                if _loss(trial) >= _loss(best):
                    break
                best = trial
            if best is not start:
                break
    return sorted(tried.values(), key=_loss)


def _finalists(ranked: list[Trial], size: int) -> list[tuple[View, Settings]]:
    """The pilots' settings that are worth trying at full size."""
    best, exact = ranked[0], min(ranked, key=lambda trial: trial.step_error)
    finalists = [(trial.view, trial.settings) for trial in ranked[:2]]
    roomier = _neighbour(best.settings, "radius", 1)
    if size > PILOT_SIZE and best.freedom > 0.8 * PILOT_SIZE and roomier != best.settings:
        finalists[1] = best.view, roomier  # more neurons can hold a longer memory
    if exact.horizon and exact.step_error < NOISY:
        # An exact fit never sees a state off the attractor, so its own errors can throw it off.
        # Noise the size of those errors shows it the way back.
        finalists.append((exact.view, exact.settings._replace(noise=exact.step_error**0.5)))
    return finalists


def search(rows: Rows, size: int, seed: int) -> tuple[Trial, View, int]:
    """The best trial at full size, its view of all the rows, and how many pilots were run.

    Small pilot reservoirs rank the settings at a fraction of the cost.
    """
    # Forecasts are judged on a few blocks whatever the length, so more rows add little.
    count = PILOT_ROWS // 2 if rows.closed_loop else PILOT_ROWS
    whole = {view.sample(count): view for view in _views(rows)}
    with blas_threads(1):  # whole trials run in parallel, which suits matrices this small
        ranked = _pilots(list(whole), min(size, PILOT_SIZE), seed)
        if suits_consensus(ranked):
            trial, compared = consensus(ranked, size, seed)
            return trial, trial.view, compared
        finalists = _finalists(ranked, size)
        most = max(FINAL_ROWS, 8 * size)
        jobs = [(whole[view].sample(most), settings) for view, settings in finalists]
        finals = in_parallel(run_trial, jobs, size, seed, True)
        k = min(range(len(finals)), key=lambda k: _loss(finals[k]))
        return completed(finals[k], seed), whole[finalists[k][0]], len(ranked)
