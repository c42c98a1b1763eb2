"""Which candidates `auto_fit` compares: a fixed few, then a short walk from the best."""

from ._auto_data import Rows, View, drift
from ._auto_reservoir import Settings
from ._auto_trial import Trial, run_trial

PILOT_SIZE = 200
MOVES = 8
FINALISTS = 2
SEARCH_ROWS = 12_000
SOME_DRIFT, STRONG_DRIFT = 0.15, 0.5

STARTS = (
    Settings("ring", 0.99, 0.0, 0.002, 0.1),  # linear, with a long memory
    Settings("ring", 0.8, 0.0, 0.002, 0.1),  # linear, with a short one
    Settings("random", 0.9, 0.0, 0.1, 1.0),  # weakly nonlinear
    Settings("random", 0.8, 0.0, 0.8, 1.0),
    Settings("random", 0.8, 0.6, 0.8, 1.0),  # for smooth signals
    Settings("random", 0.3, 0.0, 1.6, 1.0),  # for maps, which need no memory
)
LADDERS = {
    "input_gain": (0.0003, 0.002, 0.01, 0.03, 0.1, 0.3, 0.8, 1.6, 3.2),
    "leak": (0.0, 0.3, 0.6, 0.8, 0.93),
    "radius": (0.03, 0.1, 0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 0.997),
    "target_spread": (0.1, 1.0, 2.0),
}


def _neighbour(settings: Settings, name: str, direction: int) -> Settings:
    ladder = LADDERS[name]
    rung = min(max(ladder.index(getattr(settings, name)) + direction, 0), len(ladder) - 1)
    return Settings(**settings._asdict() | {name: ladder[rung]})


def search(whole: Rows, size: int, seed: int) -> tuple[Trial, int]:
    """The best trial at full size, and how many candidates were compared.

    Small pilot reservoirs rank the settings, at a fraction of the cost.
    """
    rows, share = whole.recent(max(SEARCH_ROWS, 8 * size)), drift(whole)
    drifts = bool(share.max() > STRONG_DRIFT) and max(whole.lengths) > 1
    views = [View(rows, share.new_zeros(len(share)).bool(), whole)]
    if share.max() > SOME_DRIFT and max(whole.lengths) > 1:
        changes = View(rows, share > SOME_DRIFT, whole)
        views.insert(0 if drifts else 1, changes)

    def loss(trial: Trial) -> float:
        # Held-out blocks lie among fitted ones, so they flatter a model of a level that moves on.
        flattered = drifts and not trial.view.differenced.any()
        return trial.loss + flattered * (1.0 if rows.closed_loop else 0.3)

    pilots: dict[tuple[View, Settings], Trial] = {}

    def pilot(view: View, settings: Settings) -> Trial:
        if (view, settings) not in pilots:
            pilots[view, settings] = run_trial(view, settings, min(size, PILOT_SIZE), seed, False)
        return pilots[view, settings]

    best = min((pilot(views[0], settings) for settings in STARTS), key=loss)
    budget = len(pilots) + MOVES
    for view in views[1:]:
        best = min(best, pilot(view, STARTS[0]), pilot(view, best.settings), key=loss)
    for name in 2 * list(LADDERS):
        for direction in (-1, 1):
            start = best
            while len(pilots) < budget:
                trial = pilot(best.view, _neighbour(best.settings, name, direction))
                if loss(trial) >= loss(best):
                    break
                best = trial
            if best is not start:
                break

    ranked = sorted(pilots.values(), key=loss)[:FINALISTS]
    finals = [run_trial(trial.view, trial.settings, size, seed, True) for trial in ranked]
    return min(finals, key=loss), len(pilots)
