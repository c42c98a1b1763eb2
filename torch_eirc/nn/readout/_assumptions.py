"""What a readout's fit took for granted, which later calls must keep to."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from ..._checks import warn
from ..._inputs._batch import Batch
from ..._inputs._columns import Columns
from ..._runtime._torch import has_values
from ..state._fingerprint import FINGERPRINT_SIZE
from ..state._versioned import as_text, check_entry, check_shapes, from_text, plain

_TENSORS = ("reservoir", "last_state", "input_range", "target_range")
_COUNTS = ("washout", "horizon")
ASSUMPTION_ENTRIES = {f"fit_{name}": torch.float64 for name in _TENSORS + _COUNTS}
ASSUMPTION_ENTRIES["fit_columns"] = torch.uint8


class _Omitted(int):
    """The default washout: 0, but told apart from a 0 that the caller chose."""


OMITTED = _Omitted(0)


@dataclass(frozen=True)
class Assumptions:
    """`None` stands for what is not known. The tensors are on the CPU.

    Attributes:
        reservoir: The fingerprint of the reservoirs that gave the rates.
        washout: Steps that every sequence had to settle in.
        columns, target_columns: The names of the channels.
        last_state: The state after the inputs that were fitted last.
        input_range, target_range: How a `TimeSeriesDataModule` had scaled the data.
        horizon: The steps that it had put between an input and its target.
    """

    reservoir: Tensor | None = None
    washout: int | None = None
    columns: Columns = None
    target_columns: Columns = None
    last_state: Tensor | None = None
    input_range: Tensor | None = None
    target_range: Tensor | None = None
    horizon: int | None = None

    def names_only(self) -> Self:
        """What outlasts a fit."""
        return type(self)(columns=self.columns, target_columns=self.target_columns)

    def named(self, inputs: Batch, targets: Batch | None = None) -> Self:
        """With the column names of this data, where it has any."""
        target_columns = None if targets is None else targets.columns
        return replace(
            self,
            columns=inputs.columns or self.columns,
            target_columns=target_columns or self.target_columns,
        )

    def member(self, index: int) -> Self:
        """Those of one reservoir in an ensemble."""
        stacked = {"reservoir": self.reservoir, "last_state": self.last_state}
        own: dict[str, Any] = {k: v[index].clone() for k, v in stacked.items() if v is not None}
        return replace(self, **own)

    def feedback(self) -> list[int] | None:
        """Outputs that bear the names of inputs feed those."""
        inputs, outputs = self.columns, self.target_columns
        if inputs is None or outputs is None or not set(outputs) <= set(inputs):
            return None
        return [inputs.index(name) for name in outputs]

    def last_state_on(self, device: torch.device) -> Tensor:
        if self.last_state is None:
            raise RuntimeError(
                "there is no last state: it is kept by a fit outside Lightning, on no more "
                "sequences than there are neurons. "
                "Run the model over the end of the data to get one"
            )
        return self.last_state.to(device, copy=True)

    def warn_of_cold_start(self, name: str, steps: int) -> None:
        """For results that rest on no more than `steps` from a fresh state."""
        if steps < (self.washout or 0):
            warn(
                f"{name}: {steps} steps are fewer than the washout of {self.washout} that the "
                "model was fitted with, so the reservoir has not settled; pass more, or the state "
                "before them. last_state is the one after the training data"
            )

    def warn_of_omitted_washout(self) -> None:
        if self.washout:
            warn(
                f"washout: the model was fitted with washout={self.washout}, and this call starts "
                "from a fresh state without one; pass a washout, or washout=0 to fit every step"
            )

    def entries(self) -> dict[str, Tensor]:
        found = {name: getattr(self, name) for name in _TENSORS}
        for name in _COUNTS:
            if (count := getattr(self, name)) is not None:
                found[name] = plain(float(count))
        if self.columns or self.target_columns:
            found["columns"] = as_text([self.columns, self.target_columns])
        return {f"fit_{name}": value for name, value in found.items() if value is not None}

    @classmethod
    def from_entries(cls, entries: dict[str, Tensor], members: tuple[int, ...] = ()) -> Self:
        """Read what `entries` wrote for one reservoir or for `members`, or raise ValueError."""
        saved = {name: entries[name] for name in ASSUMPTION_ENTRIES if name in entries}
        fields: dict[str, Any] = {}
        for key, value in saved.items():
            name = key.removeprefix("fit_")
            check_entry(key, value.isfinite(), "finite values")
            if name == "columns":
                fields["columns"], fields["target_columns"] = _read_names(value)
            elif name in _COUNTS:
                check_shapes(saved, {key: ()})
                fields[name] = round(float(value))
            else:
                check_shapes(saved, {key: _shape_of(name, value, members)})
                fields[name] = value.to("cpu", copy=True)
        return cls(**fields)


def _shape_of(name: str, value: Tensor, members: tuple[int, ...]) -> tuple[int, ...]:
    if name == "reservoir":
        return (*members, FINGERPRINT_SIZE, 2)
    if name == "last_state":  # the rest of it is checked like any state, when it is used
        return (*members, *value.shape[len(members) :])
    return (2, value.numel() // 2)


def _read_names(entry: Tensor) -> tuple[Columns, ...]:
    pair = from_text("fit_columns", entry)
    if not isinstance(pair, list) or [isinstance(n, list | None) for n in pair] != [True, True]:
        raise ValueError("its fit_columns is damaged")
    return tuple(None if names is None else tuple(map(str, names)) for names in pair)


def kept_state(state: Tensor, sequences: int, size: int) -> Tensor | None:
    """A copy to remember, unless that would take more room than the ridge sums, or overflowed."""
    copy = state.detach().to("cpu", copy=True) if sequences <= size else None
    return copy if copy is not None and has_values(copy) and copy.isfinite().all() else None
