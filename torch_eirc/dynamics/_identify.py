"""From measured inputs and outputs to a model that simulates the system, in one call."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._checks import warn, whole_number
from .._inputs._batch import as_batch, matching_batch
from .._runtime._torch import seed_from_torch
from ..auto.fit._trial import in_parallel, searching
from ..functional._network import precise_device
from ._candidates import Candidate, Trial, mutated, random_candidate, run_trial
from ._records import Records
from ._reservoirs import Fit, progress_bar
from ._selection import BAND, FIRST_PICKS, Ensemble, selected
from ._system import SystemModel

_PILOT_SIZE, _SIZES = 48, (128, 320)
_PILOT_ROWS, _MOST_ROWS = 10_000, 100_000
_GENERATION, _PARENTS, _KEPT = 20, 6, 24  # candidates
_GENERATIONS, _REFINEMENTS = 10, 2  # in a search, and then at the next size
# A trial costs as much as its rows and this many more. The efforts are those rows times the
# generations, and times the neurons of all trials on the whole data.
_OVERHEAD, _EFFORT, _LARGE_EFFORT = 3500, 140_000, 60_000_000
_WORTHWHILE = 0.9  # a larger size must cut the risk to this share
_POOR = 0.5  # of the outputs' variance


def identify(inputs: Any, outputs: Any, *, seed: int | None = None) -> SystemModel:
    """Fit a model that simulates a system's outputs from its inputs.

    It searches over reservoirs with and without feedback of the outputs' levels and changes, by
    their error in free runs across held-out segments, and averages the best few.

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
        (members, shares, errors, _), count = _search(records, np.random.default_rng(seed))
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
        tensors = {"weight": weight, "bias": bias, "shares": shares, "band": BAND * errors.sqrt()}
        fit = Fit(
            names | {"report": report, "integrates": _integrates(members[0], records)},
            **tensors,
            **records.units,
        )
        model = SystemModel([member.layer for member in members], fit)
        return model.to(precise_device(given.data.device))


def _search(records: Records, rng: np.random.Generator) -> tuple[Ensemble, int]:
    """Evolve small reservoirs, then enlarge the best while that helps. Also counts the candidates.

    A long search on a short record finds what fits its folds by luck. So short records get several
    searches, whose mistakes differ.
    """
    pilot, rows = records.excerpt(_PILOT_ROWS), sum(records.fold_sizes)
    affordable = max(_EFFORT // (sum(pilot.fold_sizes) + _OVERHEAD), _GENERATIONS // 2)
    count = max(affordable // _GENERATIONS, 1)
    generations = min(affordable // count, _GENERATIONS + 2)
    with progress_bar("Identifying", count * (generations + _REFINEMENTS) + len(_SIZES)) as bar:

        def on_all(searches: list[list[Trial]], size: int) -> list[list[Trial]]:
            kept = _LARGE_EFFORT // (count * (rows + _OVERHEAD) * size)
            return [_again(trials[: max(kept, FIRST_PICKS)], records, size) for trials in searches]

        def evolved(size: int, first: list[Candidate], later: int) -> list[Trial]:
            return _evolved(pilot, size, first, later, rng, bar.update)

        drawn = (generations + 1) // 2 * _GENERATION
        starts = [[random_candidate(rng) for _ in range(drawn)] for _ in range(count)]
        found = [evolved(_PILOT_SIZE, first, generations // 2) for first in starts]
        small = on_all(found, _PILOT_SIZE)
        voters = [trial for trials in small for trial in trials]
        best = selected(small, records, voters)
        for size in _SIZES:
            if size == _SIZES[0]:  # more neurons like other settings
                starts = [[trial.candidate for trial in trials[:_GENERATION]] for trials in found]
                found = [evolved(size, first, _REFINEMENTS - 1) for first in starts]
            found = on_all(found, size)
            voters += [trial for trials in found for trial in trials]
            larger = selected(found, records, voters)
            bar.update()
            if larger.risk >= _WORTHWHILE * best.risk:
                break
            best = larger
    return best, count * generations * _GENERATION


def _integrates(best: Trial, records: Records) -> bool:
    """Whether the outputs' levels hardly matter to what happens next, as with a position."""
    blind = best.candidate._replace(feedback="changes", level_gain=0.0)
    return run_trial(blind, records, _PILOT_SIZE).error < 0.01


def _ranked(trials: list[Trial]) -> list[Trial]:
    return sorted(trials, key=lambda trial: trial.error)


def _again(trials: list[Trial], records: Records, size: int) -> list[Trial]:
    if trials[0].records is records and trials[0].layer.hidden_size == size:
        return trials
    return _ranked([run_trial(trial.candidate, records, size) for trial in trials])


def _evolved(
    records: Records,
    size: int,
    first: list[Candidate],
    generations: int,
    rng: np.random.Generator,
    report: Callable[[], Any],
) -> list[Trial]:
    """The best of the `first` candidates, and of some `generations` of mutations of the best."""
    trials: list[Trial] = []
    for start in range(0, len(first) + generations * _GENERATION, _GENERATION):
        fresh = first[start : start + _GENERATION] or [
            mutated(trials[k].candidate, rng) for k in rng.integers(_PARENTS, size=_GENERATION)
        ]
        trials += in_parallel(run_trial, [(each, records) for each in fresh], size)
        trials = _ranked(trials)[:_KEPT]
        report()
    return trials
