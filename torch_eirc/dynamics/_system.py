"""A fitted model of a system with inputs: its simulation, whole or one step at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite, holds, warn
from .._inputs._arrays import as_step, as_tensor
from .._inputs._batch import Batch, as_batch
from .._inputs._columns import Columns
from ..functional._dynamics import firing_rate, next_potential
from ..functional.ridge._normal_equations import read_out
from ..kernels._product import BagProduct
from ..nn.execution._chunks import Runner
from ..nn.models._closed_loop import DivergenceWarning
from ..nn.readout._scaling import in_precision_of
from ._free_run import combined, first_state, free_run, regressors
from ._reservoirs import RUNAWAY, DynamicalModel, bounded, far_outside, parts_of

_INPUT_MARGIN, _OUTPUT_MARGIN = 0.15, 1.0  # in widths of the trained range


class SystemModel(DynamicalModel):
    """The average of a few reservoirs that each run freely from the inputs. `identify` makes one.

    It takes and gives raw units, and reads DataFrames by the names that it was fitted on.

    Its `report` has `hidden_size`, the `validation_rmse` of each output, the number of
    `candidates`, and the `members` that are averaged. Each of those has:

    - `feedback`: what it sees of its own outputs: "none", "levels", "changes" or "both".
    - `input_gain`, `level_gain`, `change_gain`: how far each moves a rate's log-odds. At 0 it
      acts only linearly.
    - `radius`, `target_spread`: as in an `AutoFitReport`.
    - `leak`, `leak_spread`: the share of its potential that a neuron keeps. With a spread of 1,
      time constants range from one step to the square of the leak's.
    - `smoothing`: the steps over which both sides of the regression were averaged.
    - `ridge`, `share`, `seed`: the penalty over the rates' variance, the weight in the average,
      and the draw.
    """

    _KIND = "SystemModel"

    @property
    def columns(self) -> Columns:
        """The names of the inputs, if they came as a DataFrame."""
        return (names := self._fit.settings["columns"]) and tuple(names)

    @property
    def output_columns(self) -> Columns:
        """Those of the outputs."""
        return (names := self._fit.settings["output_columns"]) and tuple(names)

    def simulate(self, inputs: Any, first_outputs: Any = None) -> Any:
        """Run the system from its inputs alone.

        It warns if the inputs leave the range that was fitted, or if the run diverges. Gradients
        reach either argument if it requires one; such a call takes torch operations for each step.

        Args:
            inputs: (T,), (T, F), a batch (B, T, F), or a list of records.
            first_outputs: The first W measured outputs (W, O) of each record, which set the state
                and come back as the first W rows. By default it starts as the fitted records did.

        Returns:
            (T, O) for each record, in float64 unless the inputs are narrower.
        """
        fit = self._fit
        batch, runner, rows, state, known = started(self, inputs, first_outputs)
        given, steps = known.shape[1], batch.data.shape[1]
        members = free_run(runner, rows, state, fit["weight"], fit["bias"])
        values = _combined(self, members)[:, : steps - given]
        live = batch.usable(0)
        _warn_of_range(self, batch.data, live)
        _warn_of_divergence(
            self, values, values.diff(dim=1, prepend=values[:, :1]), live[:, given:], given
        )
        outputs = torch.cat([known, values * fit["output_scale"] + fit["output_mean"]], 1)
        return batch.restore(in_precision_of(batch.data, outputs))

    def forward(self, inputs: Any, first_outputs: Any = None) -> Any:
        """The same as `simulate`."""
        return self.simulate(inputs, first_outputs)

    def stream(self) -> "SystemStream":
        """A `SystemStream`, which simulates one step at a time."""
        return SystemStream(self)


def started(
    model: SystemModel, inputs: Any, first_outputs: Any
) -> tuple[Batch, Runner, Tensor, Tensor, Tensor]:
    """A free run, ready to go.

    Returns:
        The inputs; the runner; the regressors (M, B, T - W + 1, C) from the first unmeasured step,
        and the state that has had the first of them; and the raw first outputs (B, W, O).
    """
    runner, fit = parts_of(model)
    start, width = fit["start"], len(fit["input_mean"])
    batch = as_batch("inputs", inputs, width, start.device, columns=model.columns)
    batch.check_finite("inputs")
    count = len(batch.data)
    known, first = start.new_empty(count, 0, len(start)), start.expand(count, 1, -1)
    if first_outputs is not None:
        measured = as_batch(
            "first_outputs", first_outputs, len(start), start.device, columns=model.output_columns
        )
        measured.rectangular("first_outputs")
        measured.check_finite("first_outputs")
        records, rows_given, _ = measured.data.shape
        if records not in (1, count) or rows_given > min(batch.sequence_lengths()):
            raise ValueError(
                f"first_outputs: expected at most {min(batch.sequence_lengths())} rows for each of "
                f"{count} records, got {rows_given} for {records}; inputs must cover those rows too"
            )
        known = measured.data.double().expand(count, -1, -1)
        first = (known - fit["output_mean"]) / fit["output_scale"]
    drive = (batch.data.double() - fit["input_mean"]) / fit["input_scale"]
    # One spare row, so that there is a step to run even if all are measured.
    rows = regressors(torch.cat([drive, drive[:, -1:]], 1), first, fit["step"])
    runner, rows = runner.tracking(rows), rows.expand(len(fit["shares"]), -1, -1, -1)
    given = known.shape[1]
    state = runner.last_state(rows[:, :, : given + 1], first_state(runner, rows, len(start)))
    return batch, runner, rows[:, :, given:], state, known


def _combined(model: SystemModel, members: Tensor) -> Tensor:
    fit = model._fit
    return combined(members.clamp(*fit["limits"]), fit["shares"], fit["band"])


def _warn_of_range(model: SystemModel, inputs: Tensor, live: Tensor) -> bool:
    span = model._fit["input_span"]
    outside = far_outside(inputs, span, _INPUT_MARGIN) & live.unsqueeze(2)
    if holds(~outside):
        return False
    record, step, channel = outside.nonzero()[0].tolist()
    name = channel if model.columns is None else repr(model.columns[channel])
    warn(
        f"inputs: channel {name} reaches {inputs[record, step, channel]:.4g}, outside the range "
        f"{span[0, channel]:.4g} to {span[1, channel]:.4g} that was fitted, so the simulation "
        "extrapolates; fit on records that cover these inputs"
    )
    return True


def _warn_of_divergence(
    model: SystemModel, values: Tensor, changes: Tensor, live: Tensor, offset: int
) -> bool:
    """An integrator may take its level anywhere."""
    fit = model._fit
    lost = far_outside(changes, fit["change_span"], 3 * _OUTPUT_MARGIN)
    if not fit.settings["integrates"]:
        lost |= far_outside(values, fit["output_span"], _OUTPUT_MARGIN)
    lost = (lost | (values.abs() > RUNAWAY / 2)).any(2) & live
    if holds(~lost):
        return False
    record, step = lost.nonzero()[0].tolist()
    warn(
        f"the simulation diverges from step {step + offset} of record {record}: it is far outside "
        "the fitted outputs. Give first_outputs, or fit on records that cover this regime",
        DivergenceWarning,
    )
    return True


class SystemStream:
    """A simulation that carries its state from step to step, on the model as it was when opened.

    It records no gradients, and gives each kind of warning once.
    """

    def __init__(self, model: SystemModel) -> None:
        self._model, self._runner = model, parts_of(model)[0]
        self._product: Callable[[Tensor], Tensor] = BagProduct(self._runner.network)
        self._state: tuple[Tensor, Tensor, Tensor] | None = None  # potentials, feedback, output
        self._steps, self._out_of_range, self._diverged = 0, False, False

    @torch.no_grad()
    def step(self, x: Any, measured: Any = None) -> Any:
        """The output (O,) at the input `x` (F,): a tensor for a tensor, and else an array.

        With this step's `measured` output, later steps go on from that and not from the model's
        own. So the first few can take the place of `first_outputs`.
        """
        model, fit, network = self._model, self._model._fit, self._runner.network
        members, outputs = len(fit["shares"]), len(fit["start"])
        raw = self._row("x", x, len(fit["input_mean"]), model.columns)
        drive = (raw - fit["input_mean"]) / fit["input_scale"]
        if measured is not None:
            measured = self._row("measured", measured, outputs, model.output_columns)
            measured = (measured - fit["output_mean"]) / fit["output_scale"]
        if self._state is None:
            before = fit["start"].view(1, 1, -1) if measured is None else measured
            row = regressors(drive, before, fit["step"]).expand(members, 1, -1)
            potential = first_state(self._runner, row.unsqueeze(1), outputs)
        else:
            potential, fed, before = self._state
            row = torch.cat([drive.expand(members, 1, -1), fed], 2)
        recurrent = self._product(firing_rate(network, potential))
        potential = next_potential(network, potential, recurrent, row)
        features = torch.cat([firing_rate(network, potential), row], 2)
        fed = read_out(features, fit["weight"], fit["bias"])
        value = _combined(model, bounded(fed[..., :outputs])).unsqueeze(0)
        live = torch.ones_like(value[..., 0], dtype=torch.bool)
        self._out_of_range = self._out_of_range or _warn_of_range(model, raw, live)
        if measured is None:
            self._diverged = self._diverged or _warn_of_divergence(
                model, value, value - before, live, self._steps
            )
        else:
            change = (measured - row[..., -2 * outputs : -outputs]) / fit["step"]
            fed = torch.cat([measured.expand_as(change), change], 2)
        self._state = potential, fed, value if measured is None else measured
        self._steps += 1
        result = value[0, 0] * fit["output_scale"] + fit["output_mean"]
        return result if isinstance(x, Tensor) else result.cpu().numpy()

    def _row(self, name: str, data: Any, width: int, columns: Columns) -> Tensor:
        values = as_tensor(name, as_step(name, data, width, lambda: columns, ()))
        check_finite(name, values)
        return values.to(self._model._fit["start"]).view(1, 1, -1)
