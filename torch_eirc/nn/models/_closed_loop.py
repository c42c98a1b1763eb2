"""A closed-loop forecast: what feeds back, what is supplied, and the loop itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import holds, warn, whole_number
from ..._inputs._batch import Batch, as_batch
from ..._inputs._columns import Columns
from ...functional._dynamics import firing_rate
from ..execution._chunks import Runner
from ..readout._readout import RidgeReadout, readout_features, statistics_of
from ..readout._scaling import Scaling

Affine = tuple[Tensor, Tensor]  # a factor and an offset, from the readout's values to the drive


class DivergenceWarning(RuntimeWarning):
    """A closed-loop forecast has left the range of the data far behind."""


def feedback_channels(feedback: Sequence[int] | None, inputs: int, outputs: int) -> list[int]:
    """The input channel that each output feeds."""
    if feedback is None and inputs != outputs:
        remedy = "name the channels they feed with feedback=, and give the rest as future_inputs="
        raise ValueError(
            f"forecast cannot feed {outputs} outputs back as {inputs} inputs; "
            + (remedy if outputs < inputs else "fit the model to predict its next input")
        )
    listed = range(inputs) if feedback is None else feedback
    if not isinstance(listed, Sequence):
        listed = torch.as_tensor(listed).reshape(-1).tolist()
    channels = [whole_number("feedback", channel, 0) for channel in listed]
    if len(channels) != outputs or len(set(channels)) != outputs or max(channels) >= inputs:
        raise ValueError(
            f"feedback: expected {outputs} different input channels below {inputs}, "
            f"one for each output, got {channels}"
        )
    return channels


def inputs_ahead(
    data: Any, fed: list[int], horizon: int, history: Batch, columns: Columns
) -> Tensor:
    """The history's last input, then what `data` supplies for the channels not `fed`: (B, H, F)."""
    inputs = history.last_step().unsqueeze(1).repeat(1, horizon, 1)
    known = [channel for channel in range(inputs.shape[2]) if channel not in fed]
    width = len(known)
    if width == 0:
        if data is not None:
            raise ValueError("future_inputs: expected None, since every input channel is fed back")
        return inputs
    if data is None:
        raise ValueError(
            f"future_inputs: expected shape ({horizon}, {width}) for the input channels that are "
            "not fed back, got None"
        )
    names = None if columns is None else tuple(columns[channel] for channel in known)
    device = history.data.device
    future = as_batch("future_inputs", data, width, device, history.batch_first, columns=names)
    count, lengths = len(future.data), future.sequence_lengths()
    if set(lengths) != {horizon} or count not in (1, len(history.data)):
        raise ValueError(
            f"future_inputs: expected {horizon} steps, one per forecast row, for each of "
            f"{len(history.data)} sequences, got {min(lengths)} steps for {count}"
        )
    future.check_finite("future_inputs")
    inputs = inputs.to(torch.promote_types(inputs.dtype, future.data.dtype))
    inputs[:, 1:, known] = future.data[:, :-1].to(inputs.dtype)
    return inputs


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

    def scaled(self, scaling: Scaling, inputs: Tensor) -> Tensor:
        """The forecast in raw units. Once a sequence diverges, it is held to the data's range."""
        inputs, fed, affine = inputs.double(), self.fed, scaling.loop(self.fed)
        if affine is None:
            return self._stepwise(scaling, inputs, *self._range(None))
        factor, offset = affine
        low, high = self._range((self.drive.data.detach()[..., fed] - offset) / factor)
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
        """The slow loop, which can track levels and hold values."""
        state, drive = self.start, self.drive.last_step().unsqueeze(1)
        outputs: list[Tensor] = []
        lost = [torch.zeros_like(drive[..., :1], dtype=torch.bool)]
        fed, before = torch.tensor(self.fed, device=inputs.device), inputs[:, :1]
        for now in inputs.split(1, 1):
            if outputs:
                now = now.index_copy(2, fed, outputs[-1].to(now.dtype))
                drive, before = scaling.drive(now, before.squeeze(1)), now
                state = self.runner.last_state(drive.unsqueeze(0), state)
            rates = firing_rate(self.runner.network, state).transpose(0, 1)
            value = self.readout(readout_features(self.readout, rates, drive))
            lost.append(lost[-1] | ~_near(value, low, high, high - low + 1e-6))
            value = torch.where(lost[-1], value.clamp(low, high), value)
            outputs.append(scaling.outputs(value, now))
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
