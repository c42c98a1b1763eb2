"""From snapshots of a field to a model that forecasts it, in one call."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import check_finite, warn, whole_number
from .._inputs._arrays import as_tensor
from .._runtime._torch import seed_from_torch
from ..auto.fit._trial import searching
from ..functional._network import precise_device
from ..functional.ridge._statistics import merge
from ..nn.execution._chunks import runner_of
from ._field import FieldModel
from ._field_trial import (
    FEWEST_SNAPSHOTS,
    Candidate,
    Snapshots,
    Trial,
    directions_of,
    loss_of,
    run_trial,
)
from ._reservoirs import Fit, progress_bar, ridge_path
from ._stencil import WALLS

_PILOT_SIZE, _SIZES = 160, (400, 1200)
_PILOT_HORIZON, _HORIZON = 24, 64
_RIDGES = [1e-15, 1e-13, 1e-11, 1e-8]
# In the log of the squared error: the gain for which a setting changes, and for which the size
# does; and the loss at which aiming the input weights is given up.
_CLEARLY, _WORTHWHILE, _ASTRAY = 0.05, 0.3, 1.0
_AIMS, _STAGES = 3, 9  # the stages are the most calls of `_descend`
_STRIDES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32
_REACHES = {1: (1, 2, 4, 8, 12, 18, 28), 2: (1, 2, 3, 4, 6)}
_Grids = dict[str, Sequence[Any]]
_GRIDS: _Grids = {
    "noise": (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2),
    "width": (0.7, 0.9, 1.2, 1.6, 2.0, 2.6, 3.3, 4.0, 5.0, 6.5, 9.0),
    "input_gain": (0.03, 0.1, 0.3, 0.7, 1.5, 3.0),
    "memory": ((0.0, 0.0), (0.1, 0.0), (0.4, 0.0), (0.6, 0.4)),
}


def fit_field(
    snapshots: Any,
    *,
    periodic: bool | Sequence[bool] = True,
    channels: bool = False,
    seed: int | None = None,
) -> FieldModel:
    """Fit a model that forecasts a field whose law is local, and the same everywhere.

    One reservoir steps every grid point from a patch of its neighbours. The patch and the
    reservoir's settings are chosen by the error of forecasts over the last fifth of the data.

    Args:
        snapshots: In any units, evenly spaced in time and space: (T, X) or (T, X, Y). Or a list
            of such runs on one grid.
        periodic: Whether the axes wrap around or end in walls; one value, or one for each.
        channels: Whether there is one more axis at the end, for several quantities at each point.
        seed: Fixes the result. `None` follows `torch.manual_seed`.

    Returns:
        A model on the device of `snapshots`, where it is also fitted. Its `report` says what was
        chosen.
    """
    seed = seed_from_torch() if seed is None else whole_number("seed", seed, 0)
    with searching():
        runs = _runs(snapshots, bool(channels))
        axes = runs[0].dim() - 2
        wraps = np.atleast_1d(periodic)
        if wraps.dtype != bool or wraps.shape not in ((1,), (axes,)):
            raise ValueError(f"periodic: expected True, False or {axes} of them, got {periodic!r}")
        data = Snapshots(runs, np.broadcast_to(wraps, axes).tolist())
        with progress_bar("Fitting the field", _STAGES) as bar:
            best, count = _search(data, seed, bar.update)
            weight, bias = _final_readout(best, data, seed)
        candidate, size = best.candidate, best.layer.hidden_size
        report = candidate._asdict() | {
            "directions": "envelope" if candidate.directions is None else "learned",
            "hidden_size": size,
            "ridge": best.ridge,
            "history": data.history(candidate),
            "validation_error": best.errors.sqrt().tolist(),
            "candidates": count,
        }
        settings = {
            "report": report,
            "stencil": data.stencil(candidate),
            "channels": bool(channels),
        }
        units = {"mean": data.mean, "scale": data.scale, "limits": data.limits}
        return FieldModel([best.layer], Fit(settings, weight=weight, bias=bias, **units))


def _runs(snapshots: Any, channels: bool) -> list[Tensor]:
    """Checked runs (T, X, [Y,] C)."""
    several = _lists_runs(snapshots, channels)
    runs = []
    for k, part in enumerate(snapshots if several else [snapshots]):
        name = f"snapshots[{k}]" if several else "snapshots"
        run = as_tensor(name, part).detach()
        grid = run.shape[1 : run.dim() - channels]
        if (
            len(grid) not in (1, 2)
            or min(grid) < 4
            or len(run) < FEWEST_SNAPSHOTS
            or not run.numel()
        ):
            raise ValueError(
                f"{name}: expected shape (T, X{', C' * channels}) or (T, X, Y{', C' * channels}), "
                f"with at least {FEWEST_SNAPSHOTS} snapshots and 4 points a side, got "
                f"{tuple(run.shape)}; with channels=True the last axis holds quantities"
            )
        check_finite(name, run)
        runs.append((run if channels else run.unsqueeze(-1)).to(precise_device(run.device)))
    if len(kinds := {(*run.shape[1:], run.device) for run in runs}) > 1:
        raise ValueError(f"snapshots: expected runs on one grid and device, got {kinds}")
    return runs


def _lists_runs(snapshots: Any, channels: bool) -> bool:
    """A list of equal tables may be snapshots (X, Y) or runs (T, X). The longer axis is time."""
    if not isinstance(snapshots, list | tuple) or not snapshots:
        return False
    rank, count = getattr(snapshots[0], "ndim", 0) - channels, len(snapshots)
    if rank != 2 or count < FEWEST_SNAPSHOTS or len(set(map(np.shape, snapshots))) > 1:
        return rank >= 2
    several = len(snapshots[0]) > count
    warn(
        f"snapshots: read a list of {count} tables as {'runs (T, X)' if several else 'snapshots'}; "
        "to be sure, stack the snapshots of one run into an array"
    )
    return several


def _first_stride(data: Snapshots) -> int:
    """The widest at which neighbours are still much alike."""
    sample = data.fields[:: max(len(data.fields) // 16, 1)].unflatten(1, data.grid)
    alike = [
        stride
        for stride in _STRIDES
        if 16 * stride <= min(data.grid)
        and (sample[:, stride:] - sample[:, :-stride]).square().mean() < 0.3
    ]
    return max(alike, default=1)


def _descend(start: Candidate, grids: _Grids, judge: Callable[[Candidate], Trial]) -> Trial:
    """Step one setting at a time along its grid, for as long as that helps."""
    best = judge(start)
    for name, grid in grids.items():
        for direction in (1, -1):
            before = best
            while 0 <= (at := grid.index(getattr(best.candidate, name)) + direction) < len(grid):
                trial = judge(best.candidate._replace(**{name: grid[at]}))
                if trial.loss > best.loss - _CLEARLY:
                    break
                best = trial
            if best is not before:
                break
    return best


def _search(data: Snapshots, seed: int, report: Callable[[int], Any]) -> tuple[Trial, int]:
    """Tune a small reservoir, then enlarge it while that helps. Also gives the number of trials."""
    tried: dict[tuple[Any, ...], Trial] = {}
    axes, half = len(data.grid), (min(data.grid) - 1) // 2
    grids = _GRIDS | {"stride": [s for s in _STRIDES if s <= half], "reach": _REACHES[axes]}
    grids = grids if all(data.periodic) else {"wall": WALLS} | grids

    def tuned(start: Candidate, steps: _Grids, size: int, horizon: int) -> Trial:
        def judge(candidate: Candidate) -> Trial:
            # A patch that met itself round a small grid would fit no other.
            reach = max(
                r for r in grids["reach"] if r <= min(candidate.reach, half // candidate.stride)
            )
            candidate = candidate._replace(reach=reach)
            if (key := (candidate[:-1], id(candidate.directions), size, horizon)) not in tried:
                tried[key] = run_trial(candidate, data, size, _RIDGES, horizon, seed)
                report(0)
            return tried[key]

        found = _descend(start, steps, judge)
        report(1)
        return found

    reach, width = (12, 3.3) if axes == 1 else (2, 1.2)
    start = Candidate(reach, _first_stride(data), "half", width, 0.3, (0.0, 0.0), 1e-3)
    for _ in range(2):
        start = tuned(start, grids, _PILOT_SIZE, _PILOT_HORIZON).candidate
    pilot = tuned(start, {}, _PILOT_SIZE, _HORIZON)
    # With less noise than its own errors, a forecast goes where the fit has never been.
    least = min(float(pilot.errors[0].sqrt()) / 4, grids["noise"][-1])
    again = {name: grids[name] for name in ("noise", "width", "input_gain")}
    again["noise"] = [noise for noise in again["noise"] if noise >= least]
    start = start._replace(noise=max(start.noise, again["noise"][0]))
    best = tuned(start, again, _SIZES[0], _HORIZON)
    trial = best
    for _ in range(_AIMS):
        aimed = trial.candidate._replace(directions=directions_of(trial, data, seed))
        trial = tuned(aimed, {}, _SIZES[0], _HORIZON)
        if trial.loss > best.loss + _ASTRAY:
            break
        best = min(best, trial, key=lambda each: each.loss)
    if best.candidate.directions is not None:
        del again["width"]
        best = tuned(best.candidate, again, _SIZES[0], _HORIZON)
    if best.loss > pilot.loss - _WORTHWHILE:
        return pilot, len(tried)
    # Where rounding limits the fit, more neurons help only at a higher gain.
    gains = [gain for gain in grids["input_gain"] if gain >= best.candidate.input_gain]
    higher: _Grids = {"input_gain": gains[: 1 + (best.ridge == _RIDGES[0])]}
    large = tuned(best.candidate, higher, _SIZES[1], _HORIZON)
    return best if large.loss > best.loss - _WORTHWHILE else large, len(tried)


def _final_readout(best: Trial, data: Snapshots, seed: int) -> tuple[Tensor, Tensor]:
    """Fitted on the held-out snapshots too, unless that makes its forecasts worse."""
    candidate, runner, size = best.candidate, runner_of(best.layer), best.layer.hidden_size
    rest = data.sums(candidate, runner, int(best.sums.weight) // 4, seed, True)
    readout = ridge_path(merge(best.sums, rest), size, [best.ridge])
    if loss_of(data.errors(candidate, runner, *readout, _HORIZON)) < best.loss + 1:
        return readout
    return ridge_path(best.sums, size, [best.ridge])
