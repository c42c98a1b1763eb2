"""Noticing, at little cost beside a fit, a reservoir that cannot work.

Saturation and silence show in the ridge sums. Whether the reservoir forgets its start is screened
by one short run, and only a suspect gets a long one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import warn
from ..._runtime._torch import has_values
from ...functional._dynamics import target_potential
from ...functional.ridge._normal_equations import Solution
from ...functional.ridge._statistics import Statistics
from ..execution._chunks import Runner, runner_of
from ..state._buffers import StoredReservoir

SILENT_BELOW, SATURATED_ABOVE = 0.05, 0.95  # mean rates
_FEWEST_SAMPLES = 20
_FLAT = 0.04  # of the sigmoid's slope at the target rate; a neuron below it is pinned
_NEAR_TARGET = 0.02  # rates this close to their targets have never left their start
_APART = 0.01  # mean distance in rate between runs that have not met
_NUDGE = 1e-3  # in log-odds
_FEWEST_STEPS, _LONG_STEPS, _STARTS, _JUDGED_STEPS = 200, 1000, 16, 20

_DESIGN = "design(mean_input, spectral_radius=0.9) on the layer"
_TUNE = "scale the inputs to about [0, 1], and call design or adapt on the layer"
_SILENT = f"it is silent, with rates near 0; lower threshold to 0 or below, {_TUNE}"
_SATURATED = f"it is saturated, with rates near 1; lower balance, {_TUNE}"
_SATURATED_INPUT = (
    "it is saturated in the neurons that receive the input; scale the inputs to about [0, 1] or "
    "lower input_spread, then call design on the layer, or else use auto_fit"
)
_STILL = (
    "it is silent, with rates that hardly move; scale the inputs to about [0, 1], raise "
    "input_spread or lower the ridge"
)
_CHAOTIC = f"it is chaotic, and never forgets its start; lower weight_scale, or call {_DESIGN}"
_SEVERAL_ATTRACTORS = (
    "it does not forget its start, so the readout can fail on a new sequence; lower leak or "
    f"weight_scale, or call {_DESIGN}"
)


@dataclass(frozen=True)
class Run:
    """One fitted sequence `inputs` (M, T, F) for each reservoir, and the `last` states (M, N)."""

    inputs: Tensor
    last: Tensor
    washout: int = 0


def warn_of_problems(
    layer: StoredReservoir, statistics: Statistics, solution: Solution, run: Run | None
) -> None:
    for problem in find_problems(runner_of(layer), statistics, solution, run).values():
        warn(f"the reservoir cannot work: {problem}")


def find_problems(
    runner: Runner, statistics: Statistics, solution: Solution, run: Run | None = None
) -> dict[int, str]:
    """What is wrong with each reservoir that cannot work. The sums may lead with a member axis."""
    if not has_values(statistics.gram):
        return {}
    everyone = enumerate(_members(runner, statistics, solution))
    members = {k: member for k, member in everyone if member.samples >= _FEWEST_SAMPLES}
    problems = {k: found for k, member in members.items() if (found := member.stuck())}
    unsure = [k for k, member in members.items() if k not in problems and member.strays()]
    if run is None or not unsure or run.inputs.shape[1] < _FEWEST_STEPS:
        return problems

    # About 2% of the fit's own steps, over all the probes.
    steps = int(np.clip(members[unsure[0]].samples / 150, 16, 100))
    rates = _probe(runner, run, steps)
    for k in unsure:
        if members[k].is_suspect(rates[k]):
            one = slice(k, k + 1)
            alone = Runner(runner.backend, runner.network.members(one))
            ends = _long_probe(alone, Run(run.inputs[one], run.last[one], run.washout))
            if found := members[k].remembers(ends):
                problems[k] = found
    return dict(sorted(problems.items()))


@dataclass(frozen=True)
class _Member:
    """One fitted reservoir of N neurons and O outputs. Probes' rates are (runs, steps, N)."""

    samples: float
    mean: np.ndarray  # (N,) of the rates
    variance: np.ndarray  # (N,)
    target_rate: np.ndarray  # (N,)
    driven: np.ndarray  # (N,) bool: receives the input
    weight: np.ndarray  # (O, N)
    ridge: float
    target_variance: float  # summed over the outputs
    explained: float  # the part of it that the readout gives

    def stuck(self) -> str | None:
        """Why the rates carry too little of the input, if so."""
        slope = self.mean * (1 - self.mean) - self.variance
        pinned = (slope < _FLAT * self.target_rate * (1 - self.target_rate))[self.driven]
        rate, target = self.mean.mean(), self.target_rate.mean()
        if rate < min(SILENT_BELOW, target / 2):
            return _SILENT
        if rate > max(SATURATED_ABOVE, (1 + target) / 2):
            return _SATURATED
        if pinned.any() and pinned.mean() > 0.8:
            # Neurons that switch between 0 and 1 still pass on a binary input.
            frozen = pinned.mean() > 0.9 and self.variance[self.driven].mean() < 0.05
            if frozen or self.explained < 0.99 * self.target_variance:
                return _SATURATED_INPUT
        faint = self.samples * self.variance.sum() < 0.01 * self.ridge or not self.variance.any()
        useless = self.explained < 0.1 * self.target_variance
        return _STILL if faint and useless and self.variance.max() < 1e-8 else None

    def strays(self) -> bool:
        distance = np.sqrt((self.mean - self.target_rate) ** 2 + self.variance)
        return bool(distance.mean() > _NEAR_TARGET)

    def is_suspect(self, rates: np.ndarray) -> bool:
        """Whether a nudge grows, or a distant start stays away and upsets the readout."""
        nudged, distant = np.abs(rates[1:] - rates[0]).mean(2)
        stays_away = distant[-1] > max(_APART, distant[len(distant) // 2] / 2)
        return bool(nudged[-1] > 2 * nudged[0] or (stays_away and self._upset(rates)[2]))

    def remembers(self, rates: np.ndarray) -> str | None:
        """How the start still shows at the end of the long probe, if it does."""
        apart = np.abs(rates - rates[0]).mean((1, 2)) > _APART
        if apart[1]:
            return _CHAOTIC
        # Runs that differ only in the phase of an oscillation are familiar to the readout.
        return _SEVERAL_ATTRACTORS if (apart & self._upset(rates)).any() else None

    def _upset(self, rates: np.ndarray) -> np.ndarray:
        """For each run, whether its last outputs are far from those of the first."""
        ends = rates[:, -4:]
        change = np.einsum("btn,on->bto", ends - ends[0], self.weight)
        return np.square(change).sum(2).mean(1) > self.target_variance / 4


def _members(runner: Runner, statistics: Statistics, solution: Solution) -> list[_Member]:
    network = runner.network
    count, size = network.leak.shape

    def array(tensor: Tensor, *shape: int) -> np.ndarray:
        return tensor.cpu().double().numpy().reshape(count, *shape)

    samples, features = array(statistics.weight), statistics.gram.shape[-1]
    squares = array(statistics.gram.diagonal(dim1=-2, dim2=-1), features)
    weight, cross = array(solution.weight, -1, features), array(statistics.cross, features, -1)
    columns: tuple[Any, ...] = (
        samples,
        array(statistics.feature_mean, features)[:, :size],
        squares[:, :size] / samples[:, None],
        array(network.target_rate, size),
        array(network.input_weight, size, -1).any(2),
        weight[:, :, :size],
        array(solution.ridge),
        array(statistics.target_square, -1).sum(1) / samples,
        np.einsum("mon,mno->m", weight, cross) / samples,
    )
    return [_Member(*row) for row in zip(*columns, strict=True)]


def _own_and_nudged(runner: Runner, run: Run) -> list[Tensor]:
    pattern = torch.arange(run.last.shape[1], device=run.last.device).to(run.last).sin()
    return [run.last, run.last + _NUDGE * pattern / runner.network.steepness.unsqueeze(1)]


def _last_rates(runner: Runner, inputs: Tensor, states: Tensor) -> np.ndarray:
    """The rates (M, B, T, N) from several `states` (M, B, N) under the same few inputs."""
    shared = inputs.unsqueeze(1).expand(-1, states.shape[1], -1, -1)
    return torch.cat([rates.cpu() for _, rates, _ in runner.chunks(shared, states)], 2).numpy()


def _probe(runner: Runner, run: Run, steps: int) -> np.ndarray:
    """Replay the end from the last state, from next to it, and from across the target rates."""
    across = 2 * target_potential(runner.network) - run.last
    states = torch.stack([*_own_and_nudged(runner, run), across], 1)
    return _last_rates(runner, run.inputs[:, -steps:], states)


def _long_probe(runner: Runner, run: Run) -> np.ndarray:
    """The end of a replay from the last state, from next to it, and from many fresh starts."""
    total = run.inputs.shape[1]
    lead, steps = _FEWEST_STEPS // 2, min(total, max(_LONG_STEPS, run.washout))
    firsts = np.linspace(0, total - lead, _STARTS).astype(int).tolist()
    openings = torch.stack([run.inputs[:, first : first + lead] for first in firsts], 1)
    fresh = target_potential(runner.network).unsqueeze(1).expand(-1, _STARTS, -1)
    own = torch.stack(_own_and_nudged(runner, run), 1)
    states = torch.cat([own, runner.last_state(openings, fresh)], 1)
    shared = run.inputs[:, None, -steps:-_JUDGED_STEPS].expand(-1, states.shape[1], -1, -1)
    states = runner.last_state(shared, states)
    return _last_rates(runner, run.inputs[:, -_JUDGED_STEPS:], states)[0]
