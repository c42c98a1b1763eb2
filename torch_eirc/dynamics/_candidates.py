"""The models that `identify` chooses among, and their errors in held-out free runs."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import lfilter
from torch import Tensor

from ..functional.ridge._statistics import measure, merge
from ..nn.execution._chunks import Runner, runner_of
from ..nn.layer._layer import EIReservoirLayer
from ._free_run import feedback_readout, first_state, free_run, last_output
from ._records import FOLDS, Records
from ._reservoirs import draw_layer, repeated, ridge_path

_RIDGES = 1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3
_FEEDBACK = "none", "levels", "changes", "both", "both", "both"
_CHOICES = {
    "radius": (0.1, 0.4, 0.7, 0.9, 0.97),
    "leak": (0.0, 0.0, 0.3, 0.6, 0.8, 0.9, 0.95),
    "leak_spread": (0.0, 1.0),
    "target_spread": (0.0, 0.3, 1.0, 2.0),
    "smoothing": (1, 3, 10, 30, 100),
}
_GAINS = "input_gain", "level_gain", "change_gain"


class Candidate(NamedTuple):
    """`SystemModel` describes the fields, which its `report` shows."""

    feedback: str
    input_gain: float
    level_gain: float
    change_gain: float
    radius: float
    leak: float
    leak_spread: float
    target_spread: float
    smoothing: int
    seed: int


class Trial(NamedTuple):
    candidate: Candidate
    error: float  # mean squared, in the outputs' variances
    ridge: float
    held_out: Tensor  # the free runs at the scored steps, (S, O)
    disturbed: Tensor  # the same by the kept readout, on disturbed inputs
    records: Records
    layer: EIReservoirLayer
    readout: tuple[Tensor, Tensor]  # a `feedback_readout`, fitted on all folds


def random_candidate(rng: np.random.Generator, feedback: str | None = None) -> Candidate:
    feedback = feedback or str(rng.choice(_FEEDBACK))

    def gain(low: float, high: float, chance: float) -> float:
        """At 0 the channel acts only linearly, through the readout."""
        return math.exp(rng.uniform(math.log(low), math.log(high))) * (rng.random() < chance)

    steepest = 2 if rng.random() < 0.6 else 100  # dry friction is a step in the velocity
    gains = (
        gain(0.01, 2, 1 if feedback == "none" else 0.8),
        gain(0.02, 2, feedback in ("levels", "both")),
        gain(0.02, steepest, {"changes": 1, "both": 0.6}.get(feedback, 0)),
    )
    settings = {name: rng.choice(values).item() for name, values in _CHOICES.items()}
    settings["smoothing"] = 1 if feedback == "none" else settings["smoothing"]
    return Candidate(feedback, *gains, **settings, seed=int(rng.integers(2**31)))


def mutated(parent: Candidate, rng: np.random.Generator) -> Candidate:
    other = random_candidate(rng, parent.feedback)
    changes = {name: getattr(other, name) for name in _CHOICES if rng.random() < 0.3}
    changes |= {name: getattr(parent, name) * math.exp(0.7 * rng.normal()) for name in _GAINS}
    return parent._replace(seed=other.seed, **changes)


def run_trial(candidate: Candidate, records: Records, size: int) -> Trial:
    """Fit without each fold, run freely across it, and keep the ridge with the least error."""
    outputs, warm_up = records.outputs.shape[2], records.warm_up
    layer = _layer(candidate, records, size)
    runner = runner_of(layer)
    weight, bias = _readouts(candidate, records, runner)
    rows = records.runs
    lead = rows[:, :, : warm_up + 1].flatten(0, 1).unsqueeze(0)
    state = runner.last_state(lead, first_state(runner, lead, outputs)).view(FOLDS, -1, size)

    def runs(weight: Tensor, bias: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For readouts (R, K, ...), their outputs (R, S, O) and errors (R,)."""
        count, members = (
            len(bias),
            Runner(runner.backend, repeated(runner.network, bias[..., 0].numel())),
        )
        readouts = feedback_readout(weight.flatten(0, 1), bias.flatten(0, 1), records.units["step"])
        ahead, start = rows[:, :, warm_up:].repeat(count, 1, 1, 1), state.repeat(count, 1, 1)
        values = free_run(members, ahead, start, *readouts).unflatten(0, (count, FOLDS))
        values = values[:, records.scored[..., 0]].clamp(*records.units["limits"])
        return values, (values - records.truth[records.scored[..., 0]]).square().mean((1, 2))

    values, errors = runs(weight[:, :FOLDS], bias[:, :FOLDS], rows)
    best = int(errors.argmin())
    weight, bias = weight[best, FOLDS:], bias[best, FOLDS:]
    # The readout that is kept can be unstable even where those of the folds were not.
    kept = weight.expand(1, FOLDS, -1, -1), bias.expand(1, FOLDS, -1)
    (_, own), (disturbed, _) = runs(*kept, rows), runs(*kept, records.disturbed)
    readout = feedback_readout(weight, bias, records.units["step"])
    error = float(errors[best].maximum(own[0]))
    free_runs = values[best].clone(), disturbed[0]
    return Trial(candidate, error, _RIDGES[best], *free_runs, records, layer, readout)


def _layer(candidate: Candidate, records: Records, size: int) -> EIReservoirLayer:
    varies, outputs = records.varies.numpy(), records.outputs.shape[2]
    inputs = varies * candidate.input_gain / max(varies.sum(), 1) ** 0.5
    fed = np.repeat([candidate.level_gain, candidate.change_gain], outputs) / outputs**0.5
    powers = 1 + candidate.leak_spread * np.random.default_rng([candidate.seed, 1]).uniform(
        -1, 1, size
    )
    leak = 1 - (1 - candidate.leak) ** powers
    radius, spread = candidate.radius, candidate.target_spread
    return draw_layer(np.diag(np.r_[inputs, fed]), size, radius, leak, spread, candidate.seed)


def _readouts(candidate: Candidate, records: Records, runner: Runner) -> tuple[Tensor, Tensor]:
    """Weights (R, K + 1, O, N + C) and biases: without each fold, and then with all."""
    rows, outputs, feedback = records.rows, records.outputs.shape[2], candidate.feedback
    seen = torch.tensor([feedback in (kind, "both") for kind in ("levels", "changes")])
    state = first_state(runner, rows[None], outputs)
    rates = torch.cat([part[0] for _, part, _ in runner.chunks(rows[None], state)], 1)
    # With feedback it fits the change, so the ridge shrinks toward an output that stays put.
    targets = records.outputs - (feedback != "none") * rows[..., -2 * outputs : -outputs]
    skip = rows * torch.cat([records.varies, seen.repeat_interleave(outputs)])
    table = _smoothed(torch.cat([rates, skip, targets], 2), records.fitted, candidate.smoothing)
    folds = [
        measure(part[:, :-outputs], part[:, -outputs:]) for part in table.split(records.fold_sizes)
    ]
    sums = [reduce(merge, folds[:k] + folds[k + 1 :]) for k in range(FOLDS + 1)]
    paths = [ridge_path(each, rates.shape[2], _RIDGES) for each in sums]
    weight, bias = (torch.stack(part, 1) for part in zip(*paths, strict=True))
    return weight + (feedback != "none") * last_output(weight), bias


def _smoothed(table: Tensor, fitted: Tensor, steps: int) -> Tensor:
    """The `fitted` rows, as moving averages over about `steps`.

    A free run sums up its one-step errors, so the slow ones matter. Averaging both sides of the
    regression weights them so, and removes most of the bias from noise in the measured outputs.
    """
    if steps == 1:
        return table[fitted]
    used = fitted.unsqueeze(2).double()
    total, count = (
        torch.from_numpy(lfilter([1], [1, 1 / steps - 1], part.numpy(), axis=1))[fitted]
        for part in (table.mul_(used), used)
    )
    return total.div_(count)
