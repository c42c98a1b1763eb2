"""One call's data for a reservoir computer's readout: checked, then summed a chunk at a time."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..._checks import check_finite
from ..._inputs._arrays import as_tensor
from ..._inputs._batch import Batch, matching_mask
from ...functional.ridge._statistics import Statistics, added
from ..execution._chunks import runner_of
from ..readout._assumptions import Assumptions, kept_state
from ..readout._readout import RidgeReadout, readout_features
from ..state._buffers import first_state
from ..streaming._steppers import Parts
from ._fit_checks import Run


class FitData:
    """`raw` inputs are the caller's. The `drive` and `targets` are in the reservoir's units."""

    def __init__(
        self, parts: Parts, raw: Batch, targets: Batch, washout: int, mask: Any, state: Any
    ) -> None:
        layer, self.units, self.raw = parts.layer, parts.units, raw
        self.runner, self.dtype = runner_of(layer), layer.link_weight.dtype
        rounded = raw.to(self.runner.network.leak.dtype)
        usable = raw.usable(washout, matching_mask(mask, raw))
        rounded.check_finite("inputs")
        targets.check_finite("targets", usable)
        if state is not None:
            check_finite("state", as_tensor("state", state, raw.data.device))
        self.drive, state = self.units.enter(rounded, state, layer.hidden_size)
        self.targets = targets.holding(self.units.values(targets.data, rounded.data).detach())
        self.start = first_state(self.runner.network, self.drive, state)  # (B, N) potentials
        self.washout = int(washout)
        # (B, T), unless all steps after the washout are
        self.usable = usable if mask is not None or raw.lengths is not None else None

    def measure(
        self,
        readout: RidgeReadout,
        statistics: Statistics | None,
        forgetting: float = 1.0,
        outputs: Tensor | None = None,
    ) -> tuple[Statistics | None, Tensor]:
        """`statistics` with this data added, and the last potentials. Fills `outputs` too."""
        drive, last = self.drive.data.detach(), self.start.unsqueeze(0)
        chunks = self.runner.chunks(drive.unsqueeze(0), last, self.drive.device_lengths())
        for span, rates, after in chunks:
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
