"""The data of `auto_fit`: checked, laid end to end, tested for drift, and scaled."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs._batch import Batch, matching_mask
from ...nn.readout._scaling import AutoFitReport, Scaling

FEWEST_STEPS = 16
LONGEST_WASHOUT = 500
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True)
class Rows:
    """Sequences end to end, in raw float64 units. Targets that are not `usable` are 0."""

    inputs: Tensor  # (T, F)
    targets: Tensor  # (T, O)
    usable: Tensor  # (T,) bool: past the washout, and not masked
    lengths: list[int]
    washout: int
    closed_loop: bool

    def sample(self, count: int) -> tuple[Tensor, "Rows"]:
        """`count` usable rows and their numbers: sequences from all over, the end of a long one."""
        index = torch.arange(len(self.inputs)).split(self.lengths)
        parts, fresh = [], []
        for k in np.random.default_rng(0).permutation(len(index)):
            kept = self.usable[index[k]].nonzero()[-count:, 0]
            if len(kept):
                parts.append(index[k][max(int(kept[0]) - self.washout, 0) : int(kept[-1]) + 1])
                fresh.append(parts[-1] >= index[k][kept[0]])
                count -= len(kept)
            if count == 0:
                break
        rows, lengths = torch.cat(parts), [len(part) for part in parts]
        usable = self.usable[rows] & torch.cat(fresh)
        inputs, targets = self.inputs[rows], self.targets[rows]
        return rows, replace(self, inputs=inputs, targets=targets, usable=usable, lengths=lengths)

    def room(self) -> np.ndarray:
        """For each usable row, the rows from it to the end of its sequence; 0 for the others."""
        ends = np.repeat(np.cumsum(self.lengths), self.lengths)
        return (ends - np.arange(len(ends))) * self.usable.numpy()

    def runs(self, count: int, length: int) -> np.ndarray:
        """Row numbers (up to `count`, `length`) of runs within sequences, spread evenly."""
        starts = np.flatnonzero(self.room() >= length)
        chosen = np.unique(np.linspace(0, len(starts) - 1, count).round().astype(int))
        return starts[chosen, None] + np.arange(length)

    def by_length(self) -> list[Tensor]:
        """Row numbers (B, T) of the sequences of each length, which can run as one batch."""
        lengths = torch.tensor(self.lengths)
        first = lengths.cumsum(0) - lengths
        return [first[lengths == n].unsqueeze(1) + torch.arange(n) for n in set(self.lengths)]


def _steps(lengths: list[int]) -> Tensor:
    """Each row's position in its sequence."""
    return torch.cat([torch.arange(length) for length in lengths])


def read_rows(batch: Batch, targets: Batch | None, mask: Any) -> Rows:
    """Check the arguments of `auto_fit`. Without targets, each step's is the next input."""
    batch.check_finite("inputs")
    inside = batch.usable(0)
    allowed = batch.usable(0, matching_mask(mask, batch))
    if targets is None:
        wanted = Batch(batch.data[:, 1:])
        batch, inside, allowed = Batch(batch.data[:, :-1]), inside[:, 1:], allowed[:, 1:]
    else:
        wanted = targets
        wanted.check_finite("targets", allowed)
    x, y = (part.data.detach()[inside].cpu().double() for part in (batch, wanted))
    lengths = [length for length in inside.sum(1).tolist() if length]
    washout = min(LONGEST_WASHOUT, int(np.median(lengths or [0])) // 10)
    usable = allowed[inside].cpu() & (_steps(lengths or [0]) >= washout)
    if (count := int(usable.sum())) < FEWEST_STEPS:
        raise ValueError(
            f"inputs: expected at least {FEWEST_STEPS} steps to fit on, after the washout and any "
            f"mask, got {count}; give more data, with time before channels: (T,), (T, F), "
            "(B, T, F) or a list of sequences"
        )
    return Rows(x, y.where(usable.unsqueeze(1), 0), usable, lengths, washout, targets is None)


def moments(values: Tensor, level: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's mean and deviation, and whether that is only the rounding of `level`.

    A constant column gets its level's magnitude as its deviation, so that it can divide.
    """
    size = level.abs().amax(0)
    size = size.where(size > 0, 1)
    shifted = (values - values[0]) / size  # squares of raw values might overflow or vanish
    spread = shifted.std(0, correction=0)
    constant = spread <= 4 * _EPSILON
    return values[0] + size * shifted.mean(0), size * spread.where(~constant, 1), constant


def drift(rows: Rows) -> Tensor:
    """For each input channel, the share of its variance that lies between fifths of the data."""
    mean, spread, _ = moments(rows.inputs, rows.inputs)
    parts = ((rows.inputs - mean) / spread).tensor_split(5)
    return torch.stack([part.mean(0) for part in parts]).square().mean(0)


class View:
    """The rows standardised, with the `differenced` channels as changes.

    Without `centred`, 0 stays 0, so that an odd reservoir treats a series and its negative alike.
    """

    def __init__(self, rows: Rows, differenced: Tensor, drifts: bool, centred: bool = True) -> None:
        self.differenced, self.drifts = differenced, drifts
        x, y = rows.inputs, rows.targets[rows.usable]
        changes, rest = x, y
        self._carry = _carry(x[rows.usable], y, differenced, rows.closed_loop)
        if differenced.any():
            changes = torch.where(differenced, x - x.roll(1, 0), x)[_steps(rows.lengths) > 0]
            rest = y - x[rows.usable] @ self._carry.T
        self._mean, self._spread, self.constant = moments(changes, x)
        self._output_mean, self._output_scale, fixed = moments(rest, y)
        if not centred:
            self._mean = torch.zeros_like(self._mean)
            self._output_mean = torch.zeros_like(self._output_mean)
        raw_scale = self._output_scale if rest is y else moments(y, y)[1]
        # Errors times this are in deviations of the raw targets, so that views can be compared.
        self.error_scale = (self._output_scale / raw_scale).where(~fixed, 0)

        self.rows, scaling = rows, self.scaling(1.0)
        self.drive = torch.empty_like(x)
        for index in rows.by_length():
            self.drive[index] = scaling.drive(x[index], None)
        self.drive[:, self.constant] = 0
        self.values = scaling.values(rows.targets, x)
        self.values.masked_fill_(~rows.usable.unsqueeze(1) | fixed, 0)

    def sample(self, count: int) -> "View":
        """A view with the same scales of `count` usable rows, or this one if it has no more."""
        if int(self.rows.usable.sum()) <= count:
            return self
        view = copy.copy(self)
        index, view.rows = self.rows.sample(count)
        view.drive, view.values = self.drive[index], self.values[index]
        return view

    def scaling(self, amplitude: float, report: AutoFitReport | None = None) -> Scaling:
        """The maps for a layer that wants `amplitude` times the standardised drive."""
        return Scaling(
            report,
            differenced=self.differenced,
            input_mean=self._mean,
            input_scale=self._spread / amplitude,
            carry=self._carry,
            output_mean=self._output_mean,
            output_scale=self._output_scale,
        )


def _carry(inputs: Tensor, targets: Tensor, differenced: Tensor, closed_loop: bool) -> Tensor:
    """(O, F) weights that pass the levels which the reservoir does not see straight to outputs."""
    if closed_loop:
        return differenced.diag().double()
    carry = inputs.new_zeros(targets.shape[1], inputs.shape[1])
    if differenced.any():
        levels = inputs[:, differenced]
        mean, spread, _ = moments(levels, levels)
        # Only slow changes should count: a season or noise would bias the slope of a trend.
        window = max(len(levels) // 8, 1)
        x, y = (
            torch.nn.functional.avg_pool1d(part.T, window, max(window // 8, 1)).T
            for part in ((levels - mean) / spread, targets - moments(targets, targets)[0])
        )
        # Trends are nearly collinear, and the little that tells them apart does not extrapolate.
        inverse = torch.linalg.pinv(x - x.mean(0), atol=0.03 * len(x) ** 0.5)
        carry[:, differenced] = (inverse @ y).T / spread
    return carry
