"""Closed-loop forecasts of a candidate reservoir, from inside the data it was fitted on."""

import numpy as np
import torch
from torch import Tensor

from ...functional._dynamics import firing_rate, next_potential, target_potential
from ...functional._network import sparse_weights
from ...functional.ridge._path import Array
from ...nn.execution._chunks import Runner
from ...nn.layer._layer import EIReservoirLayer
from ...nn.state._buffers import network_of
from ._data import View

TINY = 1e-24  # smaller squared errors are rounding, and count as equal
LONG_RUNS = 8
# Squared errors, in variances of the readout's targets.
ACCURATE, VALID, LOST = 0.01, 0.16, 10.0
USUAL_SHARE = 0.8  # errors count for at most twice this quantile of the blocks
RUNAWAY = 1e3  # outputs stop here, in the targets' deviations, so that nothing overflows


class ClosedLoop:
    """A layer, and the `features` (T, N + F) that it gave on `amplitude` times a view's drive."""

    def __init__(
        self, layer: EIReservoirLayer, view: View, amplitude: float, features: Array
    ) -> None:
        self.layer, self.network = layer, network_of(layer)
        self.view, self.features = view, features
        self.channels = list(range(layer.input_size))
        affine = view.scaling(amplitude).loop(self.channels)
        assert affine is not None
        self.factor, self.offset = affine[0].numpy(), affine[1].numpy()

    def _potentials(self, features: Array) -> Tensor:
        """The states (1, B, N) that gave these rows of features."""
        rates = torch.from_numpy(features[:, : self.layer.hidden_size]).clamp(1e-15, 1 - 1e-15)
        return target_potential(self.network._replace(target_rate=rates)).unsqueeze(0)

    def _forecasts(self, features: Array, weight: Array, bias: Array, horizon: int) -> Array:
        """(B, horizon, O), where each forecast has its own readout. The fused loop has only one.

        The `features` move on in place.
        """
        size, matrix = self.layer.hidden_size, sparse_weights(self.network)
        state, outputs = self._potentials(features), np.empty((len(bias), horizon, bias.shape[1]))
        for lead in range(horizon):
            values = np.einsum("bon,bn->bo", weight, features) + bias
            outputs[:, lead] = values.clip(-RUNAWAY, RUNAWAY)
            features[:, size:] = self.factor * outputs[:, lead] + self.offset
            recurrent = np.ascontiguousarray((matrix @ features[:, :size].T).T)
            inputs = (torch.from_numpy(part[None]) for part in (recurrent, features[:, size:]))
            state = next_potential(self.network, state, *inputs)
            features[:, :size] = firing_rate(self.network, state)[0].numpy()
        return outputs

    def _block_errors(self, blocks: np.ndarray, readouts: list[tuple[Array, Array]]) -> Array:
        """(ridges, B, M, O), and 0 on rows that are not usable."""
        weight, bias = (np.concatenate(part) for part in zip(*readouts, strict=True))
        starts = np.tile(self.features[blocks[:, 0]], (len(readouts), 1))
        outputs = self._forecasts(starts, weight, bias, blocks.shape[1])
        truth, used = self.view.values.numpy()[blocks], self.view.rows.usable.numpy()[blocks]
        return (outputs.reshape(len(readouts), *truth.shape) - truth) * used[..., None]

    def typical_error(self, blocks: np.ndarray, readouts: list[tuple[Array, Array]]) -> Array:
        """For each ridge, the mean over blocks of the log squared error of a held-out forecast.

        Short data always have a few blocks like nothing else, which say little about a candidate.
        """
        squares = np.square(self._block_errors(blocks, readouts)).clip(max=LOST)
        return np.log(squares.mean((2, 3)) + TINY).mean(1)

    def continuation(self, weight: Array, bias: Array, horizon: int) -> Array:
        """The forecast (horizon, O) after the last usable target, in the readout's values."""
        last = np.flatnonzero(self.view.rows.usable.numpy())[-1:]
        features, truth = self.features[last], self.view.values.numpy()[last]
        # A readout that just gives the target takes the features one true step on.
        self._forecasts(features, np.zeros_like(weight)[None], truth, 1)
        return self._fused(features, weight, bias, horizon)[0]

    def held_out(
        self, blocks: np.ndarray, readouts: list[tuple[Array, Array]]
    ) -> tuple[Array, np.ndarray]:
        """Forecast across each block with readouts that have not seen it, for several ridges.

        Returns:
            For each ridge, the log squared error averaged over leads, and whether a typical
            forecast was accurate throughout. In logs, a gain at an early lead counts even where
            later errors are far larger.
        """
        view, horizon = self.view, blocks.shape[1]
        errors, used = self._block_errors(blocks, readouts), view.rows.usable.numpy()[blocks]
        worst_lead = np.square(errors).mean(3).max(2)
        accurate = np.median(worst_lead, 1) < ACCURATE

        level_errors = np.where(view.differenced.numpy(), errors.cumsum(2), errors)
        squares = np.square(level_errors * view.error_scale.numpy()).mean(3)
        squares = squares.clip(max=LOST) * used
        # A few rare events would otherwise decide, and in favour of forecasting the mean.
        usual = np.quantile(np.where(used, squares, LOST), USUAL_SHARE, axis=1, keepdims=True)
        squares, counts = np.minimum(squares, 2 * usual), used.sum(0)
        by_lead = squares.sum(1) / np.maximum(counts, 1)
        lead_weight = (counts > 0) / np.sqrt(1 + np.arange(horizon))
        return np.average(np.log(by_lead + TINY), 1, lead_weight), accurate

    def long_runs(self, weight: Array, bias: Array, most: int) -> tuple[float, float]:
        """The mean steps that forecasts stay valid, and the share that leave the data's range."""
        rows, values = self.view.rows, self.view.values.numpy()
        usable = rows.usable.numpy()
        judged_steps = max(min(most, rows.room().max() // 2), 1)
        runs = rows.runs(LONG_RUNS, judged_steps)
        outputs = self._fused(self.features[runs[:, 0]], weight, bias, min(most, int(usable.sum())))
        errors = np.square(outputs[:, :judged_steps] - values[runs]).mean(2) * usable[runs]
        valid_steps = (errors < VALID).cumprod(1).sum(1)
        low, high = values[usable].min(0), values[usable].max(0)
        inside = np.abs(outputs - (low + high) / 2) <= high - low + 1e-9  # half a range to spare
        return float(valid_steps.mean()), 1 - float(inside.all((1, 2)).mean())

    def _fused(self, features: Array, weight: Array, bias: Array, horizon: int) -> Array:
        """(B, horizon, O) with one readout for all forecasts."""
        ahead = features[:, None, self.layer.hidden_size :].repeat(horizon, 1)
        parts = ahead, self.factor[:, None] * weight, self.factor * bias + self.offset
        inputs, fed_weight, fed_bias = (torch.from_numpy(part[None]) for part in parts)
        runner, start = Runner(self.layer.backend, self.network), self._potentials(features)
        drive = runner.closed_loop(inputs, start, fed_weight, fed_bias, self.channels)[0]
        return (drive.nan_to_num(np.inf).clamp(-1e50, 1e50).numpy() - self.offset) / self.factor
