"""A fitted model of a field, and its forecasts."""

import math
from typing import Any

import torch
from torch import Tensor

from .._checks import check_finite, holds, warn, whole_number
from .._inputs._arrays import as_tensor
from ..nn.execution._chunks import Runner
from ..nn.models._closed_loop import DivergenceWarning
from ..nn.readout._scaling import in_precision_of
from ._reservoirs import DynamicalModel, far_outside, parts_of, progress_bar, settled
from ._stencil import Patches, Stencil, closed_loop, limits_of, stepped

_MARGIN, _DIVERGED = 0.05, 0.01  # of the range, and the share of the points that are beyond it


class FieldModel(DynamicalModel):
    """One reservoir that steps every point of a field from its neighbours. `fit_field` makes one.

    It takes and gives raw units, on a grid of any size with the spacing that it was fitted on.

    Its `report` includes:

    - `reach`, `stride`: a patch has the points within `reach` strides, every `stride` grid points.
    - `wall`: the mirror: "even" about the last point, "half" a step beyond it, or "odd" upside
      down.
    - `width`, `directions`: the strides within which input weights are strong, unless the
      directions were "learned" from a first fit.
    - `input_gain`: how far a patch moves a rate's log-odds.
    - `memory`: the spectral radius and the leak.
    - `noise`: on the patches while fitting, in deviations.
    - `validation_error`: the RMSE of held-out forecasts at each lead, in deviations.
    """

    _KIND = "FieldModel"

    def forecast(self, history: Any, horizon: int) -> Tensor:
        """Continue a field. A forecast that diverges is held near the data's range, with a warning.

        Gradients reach `history` if it requires one.

        Args:
            history: The snapshots so far, shaped as in `fit_field`. Only the last
                `report["history"]` are read.
            horizon: Snapshots to forecast. Row 0 is the one after the history ends.

        Returns:
            (horizon, X) or (horizon, X, Y), and any channels; in float64 unless the history is
            narrower.
        """
        fit, horizon = self._fit, whole_number("horizon", horizon)
        history = as_tensor("history", history, fit["mean"].device)
        runner, patches, state, last = started(self, history)
        (low, high), (own_low, own_high) = fit["limits"], limits_of(last.detach())
        limits = torch.stack([low.minimum(own_low), high.maximum(own_high)])
        if not holds(~far_outside(last, fit["limits"], _MARGIN)):
            warn("history: it ends outside the range that was fitted, so the forecast extrapolates")
        loop = closed_loop(runner, patches, state, last, fit["weight"], fit["bias"], limits)
        snapshots = []
        with progress_bar("Forecasting", horizon) as bar:
            for _ in range(horizon):
                snapshots.append(next(loop))
                bar.update()
        values = torch.cat(snapshots)
        held = far_outside(values, limits, _MARGIN).any(2).double().mean(1)
        if not holds(held < _DIVERGED):
            warn(
                f"the forecast diverges from step {int((held >= _DIVERGED).nonzero()[0])}, and is "
                "held near the range of the data. Shorten the horizon, or fit on more snapshots",
                DivergenceWarning,
            )
        values = values.clamp(*limits) * fit["scale"] + fit["mean"]
        return in_precision_of(history, values.view(horizon, *history.shape[1:]))

    def forward(self, history: Any, horizon: int) -> Tensor:
        """The same as `forecast`."""
        return self.forecast(history, horizon)


def started(model: FieldModel, history: Tensor) -> tuple[Runner, Patches, Tensor, Tensor]:
    """The runner and patches, the state before the last snapshot, and that snapshot (1, G, C)."""
    runner, fit = parts_of(model)
    stencil, needed = Stencil(*fit.settings["stencil"]), fit.settings["report"]["history"]
    axes, last_axis = len(stencil.periodic), (len(fit["mean"]),) * fit.settings["channels"]
    grid = history.shape[1 : 1 + axes]
    if (
        history.shape[1 + axes :] != last_axis
        or len(grid) < axes
        or min(len(history) + 1, *grid) < 2
    ):
        expected = ", ".join(["T", *"XY"[:axes], *map(str, last_axis)])
        raise ValueError(
            f"history: expected shape ({expected}), as in the fit, got {tuple(history.shape)}; "
            "put time first, even for one snapshot"
        )
    check_finite("history", history)
    if len(history) < needed:
        warn(
            f"history: this model remembers {needed} snapshots and got {len(history)}, so the "
            "forecast starts less accurately; give a longer history"
        )
    fields = history[-needed:].reshape(-1, 1, math.prod(grid), len(fit["mean"])).double()
    fields = (fields - fit["mean"]) / fit["scale"]
    patches = stencil.patches(grid, torch.arange(fields.shape[2], device=fields.device))
    runner = runner.tracking(fields)
    state = settled(runner, patches.of(fields[0]).unsqueeze(2), needed - len(fields))
    for field in fields[:-1]:
        _, state = stepped(runner, patches.of(field), state)
    return runner, patches, state, fields[-1]
