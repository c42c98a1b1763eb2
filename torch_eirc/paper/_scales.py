"""How large the studies are. The paper gives neither grids nor run lengths: these are ours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import whole_number

# Settings are chosen on seeds from here on, and scored on seeds from 0, so luck cannot carry over.
SEARCH_SEED = 1000


@dataclass(frozen=True)
class Scale:
    """Seed counts, grids and run lengths."""

    seeds: int  # for bars
    curve_seeds: int
    map_seeds: int
    candidates: int  # best cells of a map that the search scores again
    curve_balances: tuple[float, ...]
    map_balances: tuple[float, ...]
    map_thresholds: tuple[float, ...]
    starting_balances: tuple[float, ...]
    adapt_steps: tuple[int, ...]
    target_rates: tuple[float, ...]
    input_spreads: tuple[float, ...]
    settings: dict[str, Any]  # for bars; over the defaults of a sweep
    scan_settings: dict[str, Any]  # for curves and maps
    scan_horizons: dict[str, int]

    def with_seeds(self, count: int) -> "Scale":
        count = whole_number("seeds", count, 2)  # one has no standard error
        if count > SEARCH_SEED:
            raise ValueError(f"seeds: expected at most {SEARCH_SEED}, got {count}")
        return replace(self, seeds=count, curve_seeds=count, map_seeds=count)


def _steps(first: float, last: float, step: float) -> tuple[float, ...]:
    return tuple((np.arange(first, last + step / 2, step).round(6) + 0.0).tolist())


def _decades(first: float, last: float, step: float) -> tuple[float, ...]:
    return tuple(float(f"{10**exponent:.3g}") for exponent in _steps(first, last, step))


_STARTS = (-2.0, -1.0, 0.0, 0.5, 0.9)
_TINY = {"hidden_size": 24, "adapt_steps": 40, "washout": 10, "train_steps": 80, "test_steps": 40}

SCALES = {
    "tiny": Scale(
        seeds=2,
        curve_seeds=2,
        map_seeds=2,
        candidates=2,
        curve_balances=(-2.5, -1.0, 0.75),
        map_balances=(-1.0, 1.2),
        map_thresholds=(-1.0, 0.0, 0.5),
        starting_balances=(-1.0, 0.0),
        adapt_steps=(0, 40),
        target_rates=(0.3, 0.5, 0.6),
        input_spreads=(0.01, 1.0),
        settings=_TINY,
        scan_settings=_TINY,
        scan_horizons={},
    ),
    "quick": Scale(
        seeds=10,
        curve_seeds=5,
        map_seeds=3,
        candidates=6,
        curve_balances=_steps(-4, 1, 0.25),
        map_balances=_steps(-3, 1.5, 0.5),
        map_thresholds=_steps(-1.5, 0.5, 0.25),
        starting_balances=_STARTS,
        adapt_steps=(0, 10, 30, 100, 300, 1000, 3000),
        target_rates=_steps(0.1, 0.9, 0.1),
        input_spreads=_decades(-3, 1, 0.5),
        settings={},
        scan_settings={
            "adapt_steps": 3000,
            "washout": 200,
            "train_steps": 3000,
            "test_steps": 1500,
            "forecast_every": 500,
        },
        scan_horizons={"mackey-glass": 1000, "lorenz": 500},
    ),
    "full": Scale(
        seeds=100,
        curve_seeds=100,
        map_seeds=100,
        candidates=10,
        curve_balances=_steps(-4, 1, 0.125),
        map_balances=_steps(-3, 1.5, 0.25),
        map_thresholds=_steps(-1.5, 0.5, 0.125),
        starting_balances=_STARTS,
        adapt_steps=(0, 10, 30, 100, 300, 1000, 3000, 10_000, 20_000),
        target_rates=_steps(0.05, 0.95, 0.05),
        input_spreads=_decades(-3, 1, 0.2),
        settings={},
        scan_settings={},
        scan_horizons={},
    ),
}
