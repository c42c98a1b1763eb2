"""From raw data to a fitted reservoir computer in one call."""

from dataclasses import replace
from typing import Any

import torch

from ..._checks import whole_number
from ..._inputs._batch import Batch, as_batch, matching_batch
from ..._runtime._torch import seed_from_torch
from ...functional._network import precise_device
from ...functional.ridge._normal_equations import Solution
from ...nn.models._computer import ReservoirComputer, settled_state
from ...nn.readout._assumptions import kept_state
from ...nn.readout._readout import (
    RidgeReadout,
    assume,
    assumptions_of,
    check_gram_fits,
    statistics_of,
    store_fit,
)
from ...nn.readout._scaling import AutoFitReport
from ._data import View, read_rows
from ._search import search
from ._trial import Trial, noisy_drive, searching

_GRAM_PRECISION = 1e-13  # of the summed variances; a smaller ridge is lost in a Gram matrix


def auto_fit(
    inputs: Any,
    targets: Any = None,
    *,
    hidden_size: int = 500,
    seed: int | None = None,
    mask: Any = None,
) -> ReservoirComputer:
    """Design a reservoir for the data, fit its readout, and return the model.

    It scales the data, handles trends, and picks the reservoir's settings, the washout and the
    ridge. `model.report` says what it chose.

    Args:
        inputs: In any units: one sequence (T,) or (T, F), a batch (B, T, F), a PackedSequence, or
            a list of sequences of any lengths.
        targets: What the output should be after each input. `None` means the next input, and
            chooses the model by its skill and stability in `forecast`.
        hidden_size: Neurons N, at least 2.
        seed: Fixes the result. `None` follows `torch.manual_seed`.
        mask: Bool per step, true for the targets to use; the others may hold anything. Without
            `targets`, false marks the inputs that you filled in, which are then not predicted.

    Returns:
        A model that takes and gives raw units, on the device of `inputs`.

    Example:
        >>> months = torch.arange(240.0)
        >>> sales = 5000 + 20 * months + 300 * torch.sin(months * torch.pi / 6)
        >>> model = auto_fit(sales[:216], hidden_size=100, seed=0)
        >>> model.report.differenced
        (0,)
        >>> bool((model.forecast(sales[:216], 24)[:, 0] - sales[216:]).abs().max() < 1)
        True
    """
    size = whole_number("hidden_size", hidden_size, 2)
    check_gram_fits(size, torch.device("cpu"))
    seed = seed_from_torch() if seed is None else whole_number("seed", seed, 0)
    with searching():
        batch = as_batch("inputs", inputs)
        wanted = None if targets is None else matching_batch("targets", targets, None, batch)
        model = _assemble(*search(read_rows(batch, wanted, mask), size, seed), seed)
        _remember(model, batch, wanted or batch)
        return model.to(precise_device(batch.data.device))


def _remember(model: ReservoirComputer, inputs: Batch, targets: Batch) -> None:
    """Record the caller's own data. The sums were taken on a scaled and perhaps noisy copy."""
    assert model.report is not None
    count, size = len(inputs.data), model.layer.hidden_size
    on_cpu = inputs.holding(inputs.data.detach().cpu())
    last = kept_state(settled_state(model, on_cpu), count, size)
    named = assumptions_of(model.readout).named(inputs, targets)
    assume(model.readout, replace(named, washout=model.report.washout, last_state=last))


def _assemble(trial: Trial, view: View, candidates: int, seed: int) -> ReservoirComputer:
    layer, rows = trial.layer, view.rows
    outputs, features = trial.weight.shape
    readout = RidgeReadout(features, outputs, trial.ridge, dtype=torch.float64)
    unscaled = ReservoirComputer(layer, readout)
    # The readout keeps the sums of all the data, so that it can go on learning.
    drive = noisy_drive(view, trial.settings, layer.hidden_size, seed)
    for index in rows.by_length():
        unscaled.accumulate(drive[index], view.values[index], mask=rows.usable[index])
    report = AutoFitReport(
        **trial.settings._asdict(),
        differenced=tuple(view.differenced.nonzero()[:, 0].tolist()),
        constant=tuple(view.constant.nonzero()[:, 0].tolist()),
        washout=rows.washout,
        ridge=trial.ridge,
        validation_error=trial.step_error,
        validation_horizon=trial.horizon,
        candidates=candidates,
    )
    statistics = statistics_of(readout)
    assert statistics is not None
    if trial.view is not view and trial.ridge > _GRAM_PRECISION * statistics.gram.trace():
        readout.solve()  # the search saw only part of the data
    else:
        trial.weight[:, layer.hidden_size :][:, view.constant.numpy()] = 0  # not just nearly
        parts = trial.weight, trial.bias, trial.ridge
        solution = (torch.tensor(part, dtype=torch.float64).contiguous() for part in parts)
        store_fit(readout, statistics, Solution(*solution))
    amplitude = trial.settings.amplitude(layer.hidden_size)
    return ReservoirComputer(layer, readout, view.scaling(amplitude, report))
