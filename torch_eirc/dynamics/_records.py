"""The records of `identify`: standardised, cut into pieces, and dealt into folds."""

import copy
import itertools
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._inputs._batch import Batch
from ..auto.fit._data import moments
from ._free_run import regressors
from ._reservoirs import RUNAWAY, span_of

FOLDS, FEWEST_ROWS = 4, 40
_LONGEST_RUN, _WARM_UP, _UNFITTED = 5000, 50, 10
_DISTURBANCE, _PULSE = 0.3, 20  # a share of the inputs, and the steps for which its sign holds
_SATURATED = 0.01  # an extreme that this share of the outputs repeats exactly is a sensor's limit


class Records:
    """Pieces of records as one padded batch. Folds are consecutive runs of the fitted rows.

    Attributes:
        units: The tensors that take raw data to standardised, and the ranges that it spans.
        rows, outputs: The regressors (B, T, C) and outputs (B, T, O).
        fitted: Which of those steps are fitted, (B, T).
        fold_sizes: The fitted rows in each fold.
        runs: The regressors (K, S, warm_up + L, C) of each fold's free runs.
        disturbed: The same with pulses on the inputs, cut from their own other parts.
        truth, scored: The outputs (K, S, L, O) that they should give, and which steps count.
    """

    def __init__(self, inputs: Batch, outputs: Batch) -> None:
        lengths, inside = inputs.sequence_lengths(), inputs.usable(0)
        inputs.check_finite("inputs")
        outputs.check_finite("outputs", inside)
        x, y = (part.data.detach()[inside].cpu().double() for part in (inputs, outputs))
        typical = int(np.median(np.repeat(lengths, lengths)))
        self.warm_up = min(_WARM_UP, max(typical // 6, 2))
        if (count := sum(max(n - self.warm_up, 0) for n in lengths)) < FEWEST_ROWS:
            raise ValueError(
                f"inputs: expected at least {FEWEST_ROWS} steps after the first {self.warm_up} of "
                f"each record, got {count}; give longer records, with time before channels"
            )
        (x_mean, x_scale, unused), (y_mean, y_scale, _) = moments(x, x), moments(y, y)
        self.varies, y = ~unused, (y - y_mean) / y_scale
        drives, records = ((x - x_mean) / x_scale).split(lengths), y.split(lengths)
        changes = torch.cat([record.diff(dim=0) for record in records])
        step = changes.square().mean(0).sqrt()
        span = span_of(y)
        saturated = (y.unsqueeze(1) == span).sum(0) >= max(_SATURATED * len(y), 5)
        self.units = {
            "input_mean": x_mean,
            "input_scale": x_scale,
            "output_mean": y_mean,
            "output_scale": y_scale,
            "step": step.where(step > 0, 1),
            "start": torch.stack([record[0] for record in records]).mean(0),
            "input_span": span_of(x),
            "output_span": span,
            "change_span": span_of(changes),
            "limits": span.where(saturated, RUNAWAY * span.new_tensor([[-1], [1]])),
        }
        # Pieces overlap by the warm-up, so a cut loses no row.
        self._pieces: list[tuple[Tensor, Tensor, int]] = []
        for drive, record in zip(drives, records, strict=True):
            rows = regressors(drive[None], record[None], self.units["step"])[0]
            count = -(-len(rows) // min(_LONGEST_RUN, 2 * typical))
            edges = [len(rows) * k // count for k in range(count + 1)]
            for start, stop in itertools.pairwise(edges):
                part = slice(max(start - self.warm_up, 0), stop)
                skipped = start - part.start if start else min(self.warm_up, _UNFITTED)
                self._pieces.append((rows[part], record[part], skipped))
        self._arrange()

    def excerpt(self, most: int) -> Self:
        """About `most` rows, in pieces from all over the data."""
        if (total := sum(self.fold_sizes)) <= most:
            return self
        smaller, pieces = copy.copy(self), [p for p in self._pieces if len(p[0]) > self.warm_up]
        chosen = np.linspace(0, len(pieces) - 1, -(-len(pieces) * most // total)).round()
        smaller._pieces = [pieces[int(k)] for k in chosen]
        smaller._arrange()
        return smaller

    def _arrange(self) -> None:
        rows, outputs, skipped = zip(*self._pieces, strict=True)
        self.rows, self.outputs = (pad_sequence(list(part), True) for part in (rows, outputs))
        steps, ends = torch.arange(self.rows.shape[1]), torch.tensor([len(part) for part in rows])
        self.fitted = (steps >= torch.tensor(skipped)[:, None]) & (steps < ends[:, None])
        folds = self.fitted.flatten().nonzero()[:, 0].tensor_split(FOLDS)
        self.fold_sizes = [len(fold) for fold in folds]
        spans = []
        for fold in folds:
            fold = fold[fold % len(steps) >= self.warm_up]
            sizes = (fold // len(steps)).unique(return_counts=True)[1]
            spans.append(torch.stack([fold[sizes.cumsum(0) - sizes], sizes], 1))
        first, size = pad_sequence(spans, True).unsqueeze(3).unbind(2)
        lead = torch.arange(-self.warm_up, int(size.max()))
        positions = (first + lead.minimum(size - 1)).clamp(min=0)
        self.runs = self.rows.flatten(0, 1)[positions]
        self.scored = (lead < size)[..., self.warm_up :].unsqueeze(3)
        self.truth = self.outputs.flatten(0, 1)[positions[..., self.warm_up :]]
        self.disturbed = self.runs.clone()
        inputs = self.disturbed[:, :, self.warm_up + 1 :, : len(self.varies)]
        signs = np.random.default_rng(0).choice([-1, 1], (inputs.shape[2], inputs.shape[3]))
        inputs += (
            _DISTURBANCE
            * inputs.flip(2)
            * torch.from_numpy(signs)[torch.arange(len(signs)) // _PULSE]
        )
