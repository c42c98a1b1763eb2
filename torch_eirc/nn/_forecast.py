"""The closed loop of a reservoir computer, in the reservoir's units or through a `Scaling`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._batch import Batch
from .._checks import holds, warn
from ..functional._dynamics import firing_rate
from ._feedback import DivergenceWarning
from ._layer import EIReservoirLayer
from ._links import network_of
from ._readout import RidgeReadout, statistics_of
from ._scaling import Scaling
from ._stretches import closed_loop, last_state


def readout_features(readout: RidgeReadout, rates: Tensor, inputs: Tensor) -> Tensor:
    """The rates, and the inputs too if the readout has room for them."""
    if readout.in_features == rates.shape[-1]:
        return rates
    return torch.cat([rates, inputs.to(rates.dtype)], -1)


@dataclass(frozen=True)
class Forecast:
    """A forecast from the potentials `start` (1, B, N), which have just consumed `drive`."""

    layer: EIReservoirLayer
    readout: RidgeReadout
    start: Tensor
    drive: Batch
    horizon: int
    fed: list[int]

    def fused(self, future: Tensor | None, affine: tuple[Tensor, Tensor] | None = None) -> Tensor:
        """The fed channels' drive (B, horizon, O): the readout's values, mapped by `affine`."""
        weight, bias = self.readout.weight, self.readout.bias
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        if affine is not None:
            weight, bias = affine[0].unsqueeze(1) * weight, affine[0] * bias + affine[1]
        return closed_loop(
            self.layer.backend, network_of(self.layer), self.start,
            self.drive.last_step().unsqueeze(0), weight.unsqueeze(0), bias.unsqueeze(0),
            self.horizon, self.fed, None if future is None else future.unsqueeze(0),
        ).squeeze(0)  # fmt: skip

    @torch.no_grad()
    def scaled(self, scaling: Scaling, history: Batch, future: Tensor | None) -> Tensor:
        """The forecast in raw units. Once a sequence diverges, it is held to the data's range."""
        fed = self.fed
        known = [channel for channel in range(self.layer.input_size) if channel not in fed]
        inputs = history.last_step().double().unsqueeze(1).repeat(1, self.horizon, 1)
        if future is not None:
            inputs[:, 1:, known] = future.double()
        affine = scaling.loop(fed)
        low, high = self._range(affine)
        if affine is None:
            return self._stepwise(scaling, inputs, low, high)

        future = None if future is None else scaling.drive(inputs, None)[:, 1:, known]
        values = (self.fused(future, affine) - affine[1]) / affine[0]
        changes = values * scaling.output_scale + scaling.output_mean
        levels = inputs[:, :1, fed] + changes.cumsum(1)
        outputs = torch.where(scaling.differenced[fed], levels, changes)
        near = _near(values, low, high).all(1, keepdim=True)
        if holds(near):
            return outputs
        return torch.where(near, outputs, self._stepwise(scaling, inputs, low, high))

    def _range(self, affine: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
        """The readout values (B, 1, O) that span the fitted targets and each sequence's history."""
        statistics, drive = statistics_of(self.readout), self.drive
        like = drive.data[:, :1, self.fed]
        if statistics is None:
            return torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf)
        low, high = (
            end.to(like).expand_as(like) for end in (statistics.target_low, statistics.target_high)
        )
        if affine is None:
            return low, high
        seen = (drive.data[..., self.fed] - affine[1]) / affine[0]
        seen = torch.where(drive.usable(0).unsqueeze(2), seen, low)
        return low.minimum(seen.amin(1, keepdim=True)), high.maximum(seen.amax(1, keepdim=True))

    def _stepwise(self, scaling: Scaling, inputs: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The slow loop, which can track levels and hold values. Fills the fed `inputs`."""
        network, state = network_of(self.layer), self.start
        drive = self.drive.last_step().unsqueeze(1)
        outputs: list[Tensor] = []
        lost = [torch.zeros_like(drive[..., :1], dtype=torch.bool)]
        for k in range(self.horizon):
            if k:
                inputs[:, k : k + 1, self.fed] = outputs[-1]
                drive = scaling.drive(inputs[:, k : k + 1], inputs[:, k - 1])
                state = last_state(self.layer.backend, network, drive.unsqueeze(0), state, None, 1)
            rates = firing_rate(network, state).transpose(0, 1)
            value = self.readout(readout_features(self.readout, rates, drive))
            lost.append(lost[-1] | ~_near(value, low, high))
            value = torch.where(lost[-1], value.clamp(low, high), value)
            outputs.append(scaling.outputs(value, inputs[:, k : k + 1]))
        if not holds(~lost[-1]):
            step, sequence = torch.stack(lost[1:]).nonzero()[0, :2].tolist()
            warn(
                f"the forecast diverges from step {step} of sequence {sequence}, and from there is "
                "held within the range of the data. Shorten the horizon or fit on more data",
                DivergenceWarning,
            )
        return torch.cat(outputs, 1)


def _near(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Whether all outputs (B, T, 1) pass the range by less than that range again."""
    margin = high - low + 1e-6
    return ((values >= low - margin) & (values <= high + margin)).all(2, keepdim=True)
