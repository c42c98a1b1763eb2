"""From measured inputs and outputs to a model that simulates the system, in one call."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import warn, whole_number
from .._inputs._batch import as_batch, matching_batch
from .._runtime._torch import seed_from_torch
from ..auto.fit._trial import in_parallel, searching
from ..functional._network import precise_device
from ._candidates import Trial, mutated, random_candidate, run_trial
from ._free_run import combined
from ._records import Records
from ._reservoirs import Fit, progress_bar
from ._system import SystemModel

_PILOT_SIZE, _SIZES = 48, (128, 320)
_PILOT_ROWS, _MOST_ROWS = 20_000, 100_000
_GENERATION, _PARENTS, _GENERATIONS = 20, 6, 10
# A trial costs as much as its rows and this many more. The efforts are those rows times the
# generations, and times the neurons of all larger trials.
_OVERHEAD, _EFFORT, _LARGE_EFFORT = 3500, 140_000, 1e8
_HOPELESS = 9.0  # times the best squared error
_FIRST_PICKS, _PICKS = 4, 16
_BAND = 3.0  # in held-out errors: how far from the median a member can pull
_WORTHWHILE = 0.9  # a larger size must cut the squared error to this share
_POOR = 0.5  # of the outputs' variance


def identify(inputs: Any, outputs: Any, *, seed: int | None = None) -> SystemModel:
    """Fit a model that simulates a system's outputs from its inputs.

    It searches over reservoirs with and without feedback of the outputs' levels and changes, by
    their error in free runs across held-out stretches, and averages the best few.

    Args:
        inputs: In any units, at a fixed sampling rate: one record (T,) or (T, F), a DataFrame, a
            batch (B, T, F), or a list of records of any lengths.
        outputs: What was measured at the same steps. Row t may depend on input row t.
        seed: Fixes the result. `None` follows `torch.manual_seed`.

    Returns:
        A model on the device of `inputs`. Its `report` says what was chosen.
    """
    seed = seed_from_torch() if seed is None else whole_number("seed", seed, 0)
    if inputs is None:
        raise ValueError("inputs: expected what drives the system; without any, use auto_fit")
    with searching():
        given = as_batch("inputs", inputs)
        measured = matching_batch("outputs", outputs, None, given)
        records = Records(given, measured).excerpt(_MOST_ROWS)
        members, shares, errors, count = _search(records, np.random.default_rng(seed))
        if (worst := float(errors.max())) > _POOR:
            warn(
                f"in held-out free runs the error is {worst:.0%} of an output's variance; check "
                "that the inputs drive the outputs, and that their rows line up"
            )
        report = {
            "hidden_size": members[0].layer.hidden_size,
            "validation_rmse": (errors.sqrt() * records.units["output_scale"]).tolist(),
            "candidates": count,
            "members": [
                member.candidate._asdict() | {"ridge": member.ridge, "share": share}
                for member, share in zip(members, shares.tolist(), strict=True)
            ],
        }
        names = {"columns": given.columns, "output_columns": measured.columns}
        weight, bias = (torch.cat(part) for part in zip(*(m.readout for m in members), strict=True))
        tensors = {"weight": weight, "bias": bias, "shares": shares, "band": _BAND * errors.sqrt()}
        fit = Fit(
            names | {"report": report, "integrates": _integrates(members[0], records)},
            **tensors,
            **records.units,
        )
        model = SystemModel([member.layer for member in members], fit)
        return model.to(precise_device(given.data.device))


def _search(records: Records, rng: np.random.Generator) -> tuple[list[Trial], Tensor, Tensor, int]:
    """Evolve small reservoirs, then enlarge the best while that helps.

    A long search on a short record finds what fits its folds by luck. So short records get several
    searches, whose mistakes differ.

    Returns:
        The `_ensemble` of the best size, and the number of candidates.
    """
    pilot, rows = records.excerpt(_PILOT_ROWS), sum(records.fold_sizes)
    affordable = max(_EFFORT // (sum(pilot.fold_sizes) + _OVERHEAD), _GENERATIONS // 2)
    count = max(affordable // _GENERATIONS, 1)
    generations = min(affordable // count, _GENERATIONS + 2)
    with progress_bar("Identifying", count * generations + 2 * len(_SIZES)) as bar:
        searches = [_evolved(pilot, generations, rng, bar.update) for _ in range(count)]
        if pilot is not records:
            searches = [_again(trials[:_PICKS], records, _PILOT_SIZE) for trials in searches]
        best = _ensemble(searches, records)
        for size in _SIZES:
            kept = int(
                np.clip(_LARGE_EFFORT / (count * (rows + _OVERHEAD) * size), _FIRST_PICKS, _PICKS)
            )
            searches = [_again(trials[:kept], records, size) for trials in searches]
            larger = _ensemble(searches, records)
            bar.update(2)
            if larger[2].mean() >= _WORTHWHILE * best[2].mean():
                break
            best = larger
    return *best, count * generations * _GENERATION


def _integrates(best: Trial, records: Records) -> bool:
    """Whether the outputs' levels hardly matter to what happens next, as with a position."""
    blind = best.candidate._replace(feedback="changes", level_gain=0.0)
    return run_trial(blind, records, _PILOT_SIZE).error < 0.01


def _ranked(trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial.error)


def _again(trials: list[Trial], records: Records, size: int) -> list[Trial]:
    return _ranked([run_trial(trial.candidate, records, size) for trial in trials])


def _evolved(
    records: Records, generations: int, rng: np.random.Generator, report: Callable[[], Any]
) -> list[Trial]:
    """The best of some random candidates, and then of mutations of the best."""
    trials: list[Trial] = []
    for generation in range(generations):
        if 2 * generation < generations:
            fresh = [random_candidate(rng) for _ in range(_GENERATION)]
        else:
            parents = rng.integers(_PARENTS, size=_GENERATION)
            fresh = [mutated(trials[k].candidate, rng) for k in parents]
        trials += in_parallel(run_trial, [(each, records) for each in fresh], _PILOT_SIZE)
        trials = _ranked(trials)[: 2 * _PICKS]
        report()
    return trials


def _ensemble(searches: list[list[Trial]], records: Records) -> tuple[list[Trial], Tensor, Tensor]:
    """Members, their shares, and their average's held-out squared error in each output.

    From each search it takes the few best, then adds whichever helps their average most, perhaps
    again (Caruana and others' ensemble selection).
    """
    truth, members, picks = records.truth[records.scored[..., 0]], [], []
    limit = _HOPELESS * min(trials[0].error for trials in searches)
    for trials in searches:
        if trials := [trial for trial in trials if trial.error <= limit]:
            errors = torch.stack([trial.held_out - truth for trial in trials]).flatten(1)
            products, counts = errors @ errors.T, errors.new_zeros(len(trials))
            counts[:_FIRST_PICKS] = 1
            while counts.sum() < _PICKS:
                counts[(2 * products @ counts + products.diagonal()).argmin()] += 1
            members += [trial for trial, count in zip(trials, counts, strict=True) if count]
            picks.append(counts[counts > 0])
    shares = torch.cat(picks) / (_PICKS * len(picks))
    errors = torch.stack([member.held_out - truth for member in members])
    band = _BAND * torch.tensordot(shares, errors, 1).square().mean(0).sqrt()
    return members, shares, combined(errors, shares, band).square().mean(0)
