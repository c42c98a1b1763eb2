"""One call's data for a reservoir computer's readout: checked, then summed a stretch at a time."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_finite
from ..._inputs._arrays import as_tensor
from ..._inputs._batch import Batch, matching_mask
from ...functional.ridge._statistics import Statistics, added
from ..execution._chunks import Runner
from ..layer._layer import EIReservoirLayer
from ..readout._assumptions import Assumptions, kept_state
from ..readout._readout import RidgeReadout
from ..readout._scaling import Scaling, Unscaled
from ..state._buffers import first_state, network_of
from ._closed_loop import readout_features
from ._fit_checks import Run


@dataclass(frozen=True)
class Lesson:
    """`raw` inputs are the caller's. The `drive` and `targets` are in the reservoir's units."""

    runner: Runner
    units: Scaling | Unscaled
    raw: Batch
    drive: Batch
    targets: Batch
    start: Tensor  # (B, N) potentials
    washout: int
    usable: Tensor | None  # (B, T), unless all steps after the washout are
    dtype: torch.dtype  # the layer's

    def measure(
        self,
        readout: RidgeReadout,
        statistics: Statistics | None,
        forgetting: float = 1.0,
        outputs: Tensor | None = None,
    ) -> tuple[Statistics | None, Tensor]:
        """`statistics` with this data added, and the last potentials. Fills `outputs` too."""
        drive, last = self.drive.data.detach(), self.start.unsqueeze(0)
        stretches = self.runner.stretches(drive.unsqueeze(0), last, self.drive.device_lengths())
        for span, rates, after in stretches:
            last = after
            features = readout_features(readout, rates.squeeze(0), drive[:, span])
            if outputs is not None:
                outputs[:, span] = readout(features)
            skip = max(self.washout - span.start, 0)
            if skip < features.shape[1]:
                kept = slice(span.start + skip, span.stop)
                mask = None if self.usable is None else self.usable[:, kept]
                values = self.targets.data[:, kept]
                statistics = added(statistics, features[:, skip:], values, mask, forgetting)
            del rates, features
        return statistics, last.squeeze(0)

    def state_for_caller(self, last: Tensor) -> Tensor:
        return self.units.leave(last.to(self.dtype), self.raw)

    def longest_run(self, last: Tensor) -> Run:
        lengths = self.drive.sequence_lengths()
        row = lengths.index(max(lengths))
        inputs = self.drive.data.detach()[row : row + 1, : lengths[row]]
        return Run(inputs, last[row : row + 1], self.washout)

    def assumptions(self, earlier: Assumptions, last: Tensor) -> Assumptions:
        """The `earlier` ones, with what this data adds to them."""
        return replace(
            earlier.named(self.raw, self.targets),
            washout=max(self.washout, earlier.washout or 0),
            last_state=kept_state(self.state_for_caller(last), *last.shape),
        )


def read_lesson(
    layer: EIReservoirLayer,
    units: Scaling | Unscaled,
    inputs: Batch,
    targets: Batch,
    washout: int,
    mask: Any,
    state: Any,
) -> Lesson:
    network = network_of(layer)
    rounded = inputs.to(network.leak.dtype)
    usable = inputs.usable(washout, matching_mask(mask, inputs))
    rounded.check_finite("inputs")
    targets.check_finite("targets", usable)
    if state is not None:
        check_finite("state", as_tensor("state", state, inputs.data.device))
    drive, state = units.enter(rounded, state, layer.hidden_size)
    return Lesson(
        runner=Runner(layer.backend, network),
        units=units,
        raw=inputs,
        drive=drive,
        targets=replace(targets, data=units.values(targets.data, rounded.data).detach()),
        start=first_state(network, drive, state),
        washout=int(washout),
        usable=usable if mask is not None or inputs.lengths is not None else None,
        dtype=layer.link_weight.dtype,
    )
