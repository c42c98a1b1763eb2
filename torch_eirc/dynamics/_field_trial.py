"""Fitting one candidate for a field on a sample of its patches, and judging its forecasts."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..auto.fit._data import moments
from ..functional._dynamics import rate_slope
from ..functional.ridge._statistics import Statistics, added
from ..nn.execution._chunks import Runner, runner_of
from ..nn.layer._layer import EIReservoirLayer
from ._reservoirs import draw_layer, ridge_path, settled
from ._stencil import Stencil, closed_loop, limits_of, stepped

FEWEST_SNAPSHOTS = 8
_HELD_OUT, _HISTORY, _TRACK = 0.2, 8, 8
_SAMPLES_A_NEURON, _TRACKS_AT_ONCE = 48, 512
_SHARP_RIDGE = 1e-11  # a larger one, chosen for stability, would blur the fit's gradients
_JUDGED = {1: (128, 256), 2: (12, 576)}  # by axes: the side of a forecast, and the points of all


class Candidate(NamedTuple):
    """`FieldModel` describes the fields, which its `report` shows."""

    reach: int
    stride: int
    wall: str
    width: float
    input_gain: float
    memory: tuple[float, float]  # the radius and the leak
    noise: float
    directions: Tensor | None = None  # from `directions_of`, in place of the `width`


class Trial(NamedTuple):
    candidate: Candidate
    loss: float
    ridge: float
    errors: Tensor  # the held-out mean squared error at each lead
    layer: EIReservoirLayer
    sums: Statistics


class Snapshots:
    """Runs end to end, standardised, as `fields` (T, G, C). The end of each is held out."""

    def __init__(self, runs: list[Tensor], periodic: list[bool]) -> None:
        self.grid, self.periodic = tuple(runs[0].shape[1:-1]), periodic
        values = torch.cat(runs).double().flatten(1, -2)
        self.mean, self.scale, _ = moments(values.flatten(0, 1), values.flatten(0, 1))
        self.fields = values.sub_(self.mean).div_(self.scale)
        self.limits = limits_of(self.fields)
        self.ends = np.cumsum(lengths := np.array([len(run) for run in runs]))
        self.starts, self.cuts = (
            self.ends - lengths,
            self.ends - np.ceil(_HELD_OUT * lengths).astype(int),
        )
        self.longest_history = min(_HISTORY, int(lengths.min()) // 3)

    def stencil(self, candidate: Candidate) -> Stencil:
        return Stencil(self.periodic, candidate.reach, candidate.stride, candidate.wall)

    def history(self, candidate: Candidate) -> int:
        return self.longest_history if any(candidate.memory) else 1

    def sums(self, *arguments: Any) -> Statistics:
        """Of all the `samples`."""
        sums = None
        for features, targets in self.samples(*arguments):
            sums = added(sums, features, targets, None)
        assert sums is not None
        return sums

    def samples(
        self, candidate: Candidate, runner: Runner, count: int, seed: int, held_out: bool = False
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """About `count` features and changes, in tracks: a point's patch at consecutive times."""
        rng, device = np.random.default_rng([seed, held_out]), self.fields.device
        lead, (_, points, channels) = self.history(candidate) - 1, self.fields.shape
        first, last = (self.cuts - 1 - lead, self.ends) if held_out else (self.starts, self.cuts)
        length = min(_TRACK if lead else 1, int((last - first).min()) - 1 - lead)
        times = np.concatenate(
            [np.arange(a, b - lead - length) for a, b in zip(first, last, strict=True)]
        )
        tracks = min(count // length, 2 * len(times) * points)
        stencil = self.stencil(candidate)
        for size in np.diff([*range(0, tracks, _TRACKS_AT_ONCE * _TRACK // length), tracks]):
            patches = stencil.patches(
                self.grid, torch.from_numpy(self._points(rng, size)).to(device)
            )
            start = rng.choice(times, size) + np.arange(lead + length + 1)[:, None]
            start = torch.from_numpy(points * start[..., None]).to(device)
            inputs = patches.of(self.fields.flatten(0, 1), start).transpose(0, 1)
            inputs, following = inputs[:, :-1].contiguous(), inputs[:, lead + 1 :, :channels]
            # Noise teaches the readout the way back to the attractor.
            values = inputs[..., : patches.sources.shape[1] * channels]
            values += torch.from_numpy(rng.normal(0, candidate.noise, values.shape)).to(device)
            chunks = runner.chunks(inputs[None], settled(runner, inputs[None], 0))
            rates = torch.cat([part[0] for _, part, _ in chunks], 1)
            features = torch.cat([rates[:, lead:], inputs[:, lead:]], 2)
            yield features, following - inputs[:, lead:, :channels]

    def _points(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Evenly spread, but for extra ones by the walls, which have their own law to learn."""
        places = []
        for size, periodic in zip(self.grid, self.periodic, strict=True):
            at, by_wall = rng.integers(size, size=count), rng.integers(-4, 4, size=count) % size
            places.append(at if periodic else np.where(rng.random(count) < 0.15, by_wall, at))
        return np.ravel_multi_index(places, self.grid)

    def errors(
        self, candidate: Candidate, runner: Runner, weight: Tensor, bias: Tensor, horizon: int
    ) -> Tensor:
        """The squared errors (leads, R) of held-out forecasts by each of R readouts.

        On a large grid they cover a corner, with the truth around it, so their cost is bounded.
        """
        side, total = _JUDGED[len(self.grid)]
        corner = np.meshgrid(*(np.arange(min(size, side)) for size in self.grid), indexing="ij")
        points = torch.from_numpy(np.ravel_multi_index(corner, self.grid).ravel()).to(bias.device)
        patches = self.stencil(candidate).patches(self.grid, points)
        horizon = min(horizon, int((self.ends - self.cuts).max()))
        times = np.concatenate(
            [np.arange(a, b - horizon + 1) for a, b in zip(self.cuts, self.ends, strict=True)]
        )
        times = times[np.linspace(0, len(times) - 1, total // len(points)).astype(int)]
        count, at = len(times), torch.from_numpy(np.tile(times, len(bias))).to(bias.device)
        state = settled(runner, bias.new_empty(1, len(at) * len(points), 1, 0), 0)
        for back in range(self.history(candidate), 1, -1):
            _, state = stepped(runner, patches.of(self.fields[at - back]), state)
        weight, bias = weight.repeat_interleave(count, 0), bias.repeat_interleave(count, 0)
        around = (self.fields[at + lead] for lead in range(horizon))
        loop = closed_loop(
            runner, patches, state, self.fields[at - 1], weight, bias[:, None], self.limits, around
        )
        squares = [
            (values - self.fields[at[:, None] + lead, points])
            .square()
            .view(len(at) // count, -1)
            .mean(1)
            for lead, values in enumerate(itertools.islice(loop, horizon))
        ]
        return torch.stack(squares)


def loss_of(errors: Tensor) -> Tensor:
    """In logs, a gain at an early lead counts even where later errors are far larger."""
    return (errors + 1e-24).log().mean(0)


def run_trial(
    candidate: Candidate, data: Snapshots, size: int, ridges: list[float], horizon: int, seed: int
) -> Trial:
    if (directions := candidate.directions) is None:
        # Neurons spent on far points are wasted: those act almost linearly, through the readout.
        distance = data.stencil(candidate).offsets().double().norm(dim=1) / candidate.width
        envelope = (-(distance**3)).exp().repeat_interleave(data.fields.shape[2])
        walls = torch.ones(4 * data.periodic.count(False))
        directions = torch.cat([envelope / envelope.norm(), walls]).diag()
    layer = draw_layer(candidate.input_gain * directions, size, *candidate.memory, 1.0, seed)
    layer = layer.to(data.fields.device)
    runner = runner_of(layer)
    sums = data.sums(candidate, runner, _SAMPLES_A_NEURON * size, seed)
    errors = data.errors(candidate, runner, *ridge_path(sums, size, ridges), horizon)
    losses = loss_of(errors)
    best = int(losses.argmin())
    return Trial(candidate, float(losses[best]), ridges[best], errors[:, best], layer, sums)


def directions_of(trial: Trial, data: Snapshots, seed: int) -> Tensor:
    """A map (F, F) that aims input weights where the fitted law bends most.

    It is the root of the covariance of the fit's gradients, as in recursive feature machines
    (Radhakrishnan and others). A constant gradient needs no neuron.
    """
    runner, size = runner_of(trial.layer), trial.layer.hidden_size
    features, _ = next(data.samples(trial.candidate, runner, _TRACK * _TRACKS_AT_ONCE, seed))
    rates, inputs = features.flatten(0, 1).tensor_split([size], 1)
    weight = ridge_path(trial.sums, size, [min(trial.ridge, _SHARP_RIDGE)])[0][0, :, :size]
    slopes = rate_slope(runner.network, rates).squeeze(0)
    gradients = (slopes - slopes.mean(0)) @ (weight.unsqueeze(2) * trial.layer.input_weight)
    _, values, vectors = torch.linalg.svd(gradients.flatten(0, 1), full_matrices=False)
    root = vectors.T * values @ vectors
    return (root / ((inputs @ root).square().sum(1).mean().sqrt() + 1e-300)).cpu()
