"""The closed loop of a reservoir computer, in the reservoir's units or through a `Scaling`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import holds, warn
from ..._inputs._batch import Batch
from ...functional._dynamics import firing_rate
from ..execution._chunks import Runner
from ..readout._readout import RidgeReadout, statistics_of
from ..readout._scaling import Scaling
from ._feedback import DivergenceWarning

Affine = tuple[Tensor, Tensor]  # a factor and an offset, from the readout's values to the drive


def readout_features(readout: RidgeReadout, rates: Tensor, inputs: Tensor) -> Tensor:
    """The rates, and the inputs too if the readout has room for them."""
    if readout.in_features == rates.shape[-1]:
        return rates
    return torch.cat([rates, inputs.to(rates.dtype)], -1)


@dataclass(frozen=True)
class Forecast:
    """A forecast from the potentials `start` (1, B, N), which have just consumed `drive`.

    Its methods take the `inputs_ahead` (B, H, F), and give outputs (B, H, O).
    """

    runner: Runner
    readout: RidgeReadout
    start: Tensor
    drive: Batch
    fed: list[int]

    def plain(self, inputs: Tensor) -> Tensor:
        """The forecast in the reservoir's own units."""
        outputs = self._fused(inputs).to(self.readout.weight.dtype)
        low, high = self._range(self.drive.data.detach()[..., self.fed].to(outputs.dtype))
        margin = high - low + 1e-4 * high.abs().maximum(low.abs()) + 1e-12
        _warn_where(
            ~_near(outputs, low, high, margin),
            ": it is far outside the range of the data. Shorten the horizon, raise the ridge, or "
            "fit on more data",
        )
        return outputs

    @torch.no_grad()
    def scaled(self, scaling: Scaling, inputs: Tensor) -> Tensor:
        """The forecast in raw units. Once a sequence diverges, it is held to the data's range."""
        inputs, fed, affine = inputs.double(), self.fed, scaling.loop(self.fed)
        if affine is None:
            return self._stepwise(scaling, inputs, *self._range(None))
        factor, offset = affine
        low, high = self._range((self.drive.data[..., fed] - offset) / factor)
        drive = scaling.drive(inputs, None)
        drive[:, 0] = self.drive.last_step()
        values = (self._fused(drive, affine) - offset) / factor
        changes = values * scaling.output_scale + scaling.output_mean
        levels = inputs[:, :1, fed] + changes.cumsum(1)
        outputs = torch.where(scaling.differenced[fed], levels, changes)
        near = _near(values, low, high, high - low + 1e-6).all(1, keepdim=True)
        if holds(near):
            return outputs
        return torch.where(near, outputs, self._stepwise(scaling, inputs, low, high))

    def _fused(self, drive: Tensor, affine: Affine | None = None) -> Tensor:
        """The fed channels' drive: the readout's values, mapped by `affine`."""
        weight, bias = self.readout.weight, self.readout.bias
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        if affine is not None:
            weight, bias = affine[0].unsqueeze(1) * weight, affine[0] * bias + affine[1]
        drive, weight, bias = (part.unsqueeze(0) for part in (drive, weight, bias))
        return self.runner.closed_loop(drive, self.start, weight, bias, self.fed).squeeze(0)

    def _range(self, seen: Tensor | None) -> tuple[Tensor, Tensor]:
        """The values (B, 1, O) that span the fitted targets and those `seen` in each history."""
        statistics = statistics_of(self.readout)
        like = (self.drive.data[..., self.fed] if seen is None else seen)[:, :1]
        if statistics is None:
            return torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf)
        ends = statistics.target_low, statistics.target_high
        low, high = (end.to(like).expand_as(like) for end in ends)
        if seen is None:
            return low, high
        seen = torch.where(self.drive.usable(0).unsqueeze(2), seen, low)
        return low.minimum(seen.amin(1, keepdim=True)), high.maximum(seen.amax(1, keepdim=True))

    def _stepwise(self, scaling: Scaling, inputs: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The slow loop, which can track levels and hold values. Fills the fed `inputs`."""
        state, drive = self.start, self.drive.last_step().unsqueeze(1)
        outputs: list[Tensor] = []
        lost = [torch.zeros_like(drive[..., :1], dtype=torch.bool)]
        for k in range(inputs.shape[1]):
            if k:
                inputs[:, k : k + 1, self.fed] = outputs[-1]
                drive = scaling.drive(inputs[:, k : k + 1], inputs[:, k - 1])
                state = self.runner.last_state(drive.unsqueeze(0), state)
            rates = firing_rate(self.runner.network, state).transpose(0, 1)
            value = self.readout(readout_features(self.readout, rates, drive))
            lost.append(lost[-1] | ~_near(value, low, high, high - low + 1e-6))
            value = torch.where(lost[-1], value.clamp(low, high), value)
            outputs.append(scaling.outputs(value, inputs[:, k : k + 1]))
        _warn_where(
            torch.cat(lost[1:], 1),
            ", and from there is held within the range of the data. Shorten the horizon or fit on "
            "more data",
        )
        return torch.cat(outputs, 1)


def _near(values: Tensor, low: Tensor, high: Tensor, margin: Tensor) -> Tensor:
    """Whether all outputs (B, T, 1) are finite, and pass the range by no more than `margin`."""
    inside = values.isfinite() & (values >= low - margin) & (values <= high + margin)
    return inside.all(2, keepdim=True)


def _warn_where(lost: Tensor, advice: str) -> None:
    if not holds(~lost):
        step, sequence, _ = lost.transpose(0, 1).nonzero()[0].tolist()
        message = f"the forecast diverges from step {step} of sequence {sequence}{advice}"
        warn(message, DivergenceWarning)
