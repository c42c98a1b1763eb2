"""A reservoir and its readout together."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from ..._checks import holds, number_in, warn, whole_number
from ..._inputs._batch import Batch, matching_batch
from ...functional._network import Network
from ..execution._chunks import runner_of
from ..layer._layer import EIReservoirLayer, layer_batch, run_layer
from ..readout._assumptions import OMITTED, Assumptions
from ..readout._readout import (
    RidgeReadout,
    assume,
    assumptions_of,
    readout_features,
    solution_for,
    statistics_of,
    store_fit,
)
from ..readout._scaling import AutoFitReport, Scaling, Unscaled
from ..state._buffers import first_state, network_of
from ..streaming._steppers import Parts
from ..streaming._stream import Stream
from ._base import ReservoirModel, keeping_dtype
from ._closed_loop import DivergenceWarning, Forecast, feedback_channels, inputs_ahead
from ._fit_data import FitData


class ReservoirComputer(ReservoirModel):
    """A reservoir layer followed by a ridge readout.

    Every method takes tensors or arrays of any real dtype: one sequence (T, F) or (T,), a batch
    in the layer's layout, a PackedSequence, or a list of sequences of any lengths.

    A fitted model remembers its `columns`, `washout`, `last_state` and the reservoir that it was
    solved on. Later DataFrames are read by name, and a call that departs from the rest warns.

    A model from `auto_fit` also converts from and to the data's own units, and has a `report`.
    It always computes in float64, and answers in float32 when asked in float32.

    Args:
        layer: The reservoir, with F inputs and N neurons.
        readout: With N features, or N + F to see the input beside the rates.
        scaling: The maps from and to the data's own units: the `scaling` of an `auto_fit` model.

    Example:
        >>> wave = 0.5 + 0.5 * torch.sin(torch.arange(600) / 5)
        >>> model = ReservoirComputer(EIReservoirLayer(1, 100, seed=0), RidgeReadout(100, 1))
        >>> _ = model.layer.design(wave.mean())
        >>> _ = model.fit(wave[:499], wave[1:500], washout=100)
        >>> bool((model.forecast(wave[:500], 100)[:, 0] - wave[500:]).abs().max() < 0.01)
        True
    """

    _KIND = "ReservoirComputer"

    def __init__(
        self, layer: EIReservoirLayer, readout: RidgeReadout, scaling: Scaling | None = None
    ) -> None:
        super().__init__(layer, readout)
        size, channels = layer.hidden_size, layer.input_size
        if readout.in_features not in (size, size + channels):
            raise ValueError(
                f"readout: expected in_features={size}, the layer's hidden_size (or "
                f"{size + channels} to include the input), got {readout.in_features}"
            )
        if scaling is not None and scaling.carry.shape != (readout.out_features, channels):
            raise ValueError(
                f"scaling: expected one for {channels} inputs and {readout.out_features} outputs, "
                f"got one for {scaling.carry.shape[1]} and {scaling.carry.shape[0]}"
            )
        self._scaling = scaling  # saved states know it by this name
        self._stamp_fit()

    @property
    def scaling(self) -> Scaling | None:
        """The maps from and to the data's own units; `None` if the model has none."""
        return self._scaling

    @property
    def _units(self) -> Scaling | Unscaled:
        return Unscaled() if self._scaling is None else self._scaling

    @property
    def report(self) -> AutoFitReport | None:
        """What `auto_fit` chose; `None` for a model built by hand."""
        return None if self._scaling is None else self._scaling.report

    @property
    def washout(self) -> int:
        """The steps at the start of each sequence that the fit left out."""
        if (washout := assumptions_of(self.readout).washout) is not None:
            return washout
        return 0 if self.report is None else self.report.washout

    @property
    def _assumptions(self) -> Assumptions:
        return replace(assumptions_of(self.readout), washout=self.washout)

    @property
    def last_state(self) -> Tensor:
        """The state after the inputs that were fitted last. Pass it on to continue from there."""
        return assumptions_of(self.readout).last_state_on(self.layer.link_weight.device)

    def forward(self, inputs: Any, state: Tensor | None = None) -> tuple[Any, Tensor]:
        """Return the output after each input, and the state for the next call."""
        self._require_fit()
        batch = self._batch("inputs", inputs)
        drive, state = self._units.enter(batch, state, self.layer.hidden_size)
        rates, state = run_layer(self.layer, drive, state)
        values = self.readout(readout_features(self.readout, rates, drive.data))
        return self._outputs(values, batch), self._units.leave(state, batch)

    def predict(self, inputs: Any, state: Tensor | None = None) -> Any:
        """Return the output after each input, in bounded memory and without gradients.

        With `state=model.last_state` it continues from the end of the training data.
        """
        self._require_fit()
        batch = self._batch("inputs", inputs)
        batch.check_finite("inputs")
        batch = batch.holding(batch.data.detach())
        if state is None:
            self._assumptions.warn_of_cold_start("inputs", min(batch.sequence_lengths()))
        drive, state = self._units.enter(batch, state, self.layer.hidden_size)
        runner = runner_of(self.layer)
        start = first_state(runner.network, drive, state).unsqueeze(0)
        parts = []
        for span, rates, _ in runner.chunks(drive.data[None], start, batch.device_lengths()):
            parts.append(
                self.readout(readout_features(self.readout, rates[0], drive.data[:, span]))
            )
            del rates
        return self._outputs(torch.cat(parts, 1), batch)

    def fit(self, inputs: Any, targets: Any, washout: int = OMITTED, mask: Any = None) -> Self:
        """Fit the readout afresh, a chunk at a time. The reservoir does not change.

        It warns if the reservoir is saturated, is silent or does not forget its start.

        Args:
            inputs: The sequences.
            targets: What the output should be after each input.
            washout: Steps at the start of every sequence to leave out. By default none, or the
                model's own if it comes from `auto_fit`.
            mask: Bool per step, true for the targets to use. The others may hold anything.
        """
        data = self._fit_data(inputs, targets, washout, mask, None, afresh=True)
        statistics, last = data.measure(self.readout, None)
        assumptions = data.assumptions(assumptions_of(self.readout).names_only(), last)
        self._refit(statistics, assumptions, data.longest_run(last))
        return self

    def accumulate(
        self,
        inputs: Any,
        targets: Any,
        washout: int = OMITTED,
        mask: Any = None,
        state: Tensor | None = None,
    ) -> Tensor:
        """Add data to the readout without solving, as `fit` would; return the last state."""
        data = self._fit_data(inputs, targets, washout, mask, state)
        statistics, last = data.measure(self.readout, statistics_of(self.readout))
        assumptions = self._stamped(data.assumptions(self._assumptions, last))
        store_fit(self.readout, statistics)
        assume(self.readout, assumptions)
        return data.state_for_caller(last)

    def partial_fit(
        self,
        inputs: Any,
        targets: Any,
        state: Tensor | None = None,
        forgetting: float = 1.0,
        adapt: bool = False,
        *,
        washout: int = OMITTED,
        mask: Any = None,
    ) -> tuple[Any, Tensor]:
        """Predict the next chunk of a stream, then learn from it, in constant memory.

        `inputs`, `targets`, `washout` and `mask` are as in `fit`.

        Args:
            state: What the previous call returned.
            forgetting: Each step multiplies the weight of all earlier ones by this, so the readout
                remembers about 1 / (1 - forgetting) steps.
            adapt: Also apply the local rule to the reservoir.

        Returns:
            The outputs from before this chunk was learned (NaN until there is a first fit), and
            the state for the next call.
        """
        forgetting = number_in("forgetting", forgetting, "(0, 1]")
        data = self._fit_data(inputs, targets, washout, mask, state)
        count, steps, _ = data.raw.data.shape
        outputs = self.readout.weight.new_full((count, steps, self.readout.out_features), torch.nan)
        shown = outputs if self.readout.fitted else None
        statistics, last = data.measure(
            self.readout, statistics_of(self.readout), forgetting, shown
        )
        solvable = statistics is not None and holds(statistics.weight > 0)
        solution = solution_for(self.readout, statistics) if solvable else None
        assumptions = data.assumptions(self._assumptions, last)
        if adapt:
            drive = data.drive
            self.layer.adapt(drive.restore(drive.data), drive.restore_state(data.start))
        store_fit(self.readout, statistics, solution, forgetting**steps)
        # A readout that learns online follows its reservoir.
        assume(self.readout, self._stamped(replace(assumptions, reservoir=None)))
        return self._outputs(outputs, data.raw), data.state_for_caller(last)

    def stream(self, state: Any = None, forgetting: float = 1.0) -> Stream:
        """A `Stream` of this model's outputs, which learns at each step that is given a target.

        Args:
            state: The state to start from, such as `last_state`.
            forgetting: As in `partial_fit`, whose solution the stream keeps.
        """
        parts = Parts(self.layer, self.readout, self._scaling)
        return Stream(parts, state, forgetting, self._notice_changes)

    def forecast(
        self,
        history: Any,
        horizon: int,
        state: Tensor | None = None,
        feedback: Sequence[int] | None = None,
        future_inputs: Any = None,
    ) -> Tensor:
        """Continue `history` by feeding each output back as the next input.

        The readout must have been fitted to predict the next step. A forecast that leaves the
        range of the data far behind gets a `DivergenceWarning`; a model from `auto_fit` then
        holds the rest of it within that range.

        Gradients reach the history, the state and the future inputs if any of them requires one.
        Such a call takes torch operations for each step, so it is slower.

        Args:
            history: The sequences so far.
            horizon: Steps to forecast. Row 0 is the step after the history ends.
            state: The state before the history.
            feedback: The input channel that each output feeds. By default the one of its name,
                or else all in order.
            future_inputs: The other channels at the forecast's steps, ([B,] horizon, F - O).

        Returns:
            (horizon, O) for one sequence, or a batch of them.
        """
        return self._forecast(history, horizon, state, feedback, future_inputs)[0]

    def _forecast(
        self, history: Any, horizon: int, state: Any, feedback: Any, future_inputs: Any
    ) -> tuple[Tensor, Tensor]:
        """The forecast, and the state after the history."""
        layer, readout = self.layer, self.readout
        self._require_fit()
        horizon = whole_number("horizon", horizon)
        known = self._assumptions
        feedback = known.feedback() if feedback is None else feedback
        if (lead := known.horizon) not in (None, 0, 1):
            warn(
                f"the model was fitted with horizon={lead}, but forecast takes each output for the "
                "next step; fit with horizon=1, or use predict"
            )
        fed = feedback_channels(feedback, layer.input_size, readout.out_features)
        batch = self._batch("history", history)
        batch.check_finite("history")
        ahead = inputs_ahead(future_inputs, fed, horizon, batch, self.columns)
        if state is None:
            known.warn_of_cold_start("history", min(batch.sequence_lengths()))

        drive, state = self._units.enter(batch, state, layer.hidden_size)
        runner = runner_of(layer)
        start = first_state(runner.network, drive, state).unsqueeze(0)
        runner = runner.tracking(drive.data, start, ahead)
        start = runner.last_state(drive.data.unsqueeze(0), start, batch.device_lengths())
        forecast = Forecast(runner, readout, start, drive, fed)
        if self._scaling is None:
            outputs = forecast.plain(ahead)
        else:
            outputs = self._scaling.answer(forecast.scaled(self._scaling, ahead), batch)
        plain = Batch(outputs, batched=batch.batched, batch_first=batch.batch_first)
        return plain.restore(outputs), self._units.leave(start.squeeze(0), batch)

    def _config(self) -> dict[str, Any]:
        return super()._config() | {"scaled": self._scaling is not None}

    @classmethod
    def _from_config(cls, config: dict[str, Any]) -> Self:
        model = super()._from_config(config)
        if config.get("scaled"):
            model._scaling = Scaling.blank(model.layer.input_size, model.readout.out_features)
        return model

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The readout of `auto_fit` can rest on digits that float32 does not have.
        return super()._apply(fn if self._scaling is None else keeping_dtype(fn), recurse)

    def _outputs(self, values: Tensor, inputs: Batch) -> Any:
        outputs = self._units.outputs(values, inputs.data)
        return inputs.restore(self._units.answer(outputs, inputs))

    def _fit_data(
        self, inputs: Any, targets: Any, washout: int, mask: Any, state: Any, afresh: bool = False
    ) -> FitData:
        """Check the data for a fit. A scaling is tied to its columns; a fresh readout is not."""
        blank = statistics_of(self.readout) is None and not self.readout.fitted
        free = (afresh or blank) and self._scaling is None
        known = Assumptions() if free else assumptions_of(self.readout)
        if not afresh:
            self._notice_changes()
        batch = layer_batch(self.layer, "inputs", inputs, known.columns)
        if washout is OMITTED and state is None and self.washout:
            if self._scaling is not None and self.washout < min(batch.sequence_lengths()):
                washout = self.washout
            elif mask is None:
                self._assumptions.warn_of_omitted_washout()
        width = self.readout.out_features
        wanted = matching_batch("targets", targets, width, batch, known.target_columns)
        parts = Parts(self.layer, self.readout, self._scaling)
        return FitData(parts, batch, wanted, washout, mask, state)


def settled_state(model: ReservoirComputer, inputs: Batch) -> Tensor:
    """The state after `inputs`, from a fresh one."""
    drive, _ = model._units.enter(inputs, None, model.layer.hidden_size)
    runner = runner_of(model.layer)
    start = first_state(runner.network, drive, None).unsqueeze(0)
    last = runner.last_state(drive.data.unsqueeze(0), start, inputs.device_lengths())
    return model._units.leave(last.squeeze(0), inputs)


def closed_loop_of(
    model: ReservoirComputer, history: Any
) -> tuple[Network, Tensor, Tensor, Tensor, Tensor]:
    """What `forecast` iterates when every input is fed back.

    Returns:
        The network; its potentials (1, 1, N) after one sequence; the drive (1, 1, F) that they have
        just consumed; and the weight (F, N + F) and the bias that give the next drive.
    """
    layer, readout = model.layer, model.readout
    model._require_fit()
    fed = model._assumptions.feedback() or list(range(layer.input_size))
    like = readout.weight
    affine = (like.new_ones(1), 0) if model.scaling is None else model.scaling.loop(fed)
    if readout.out_features != layer.input_size or affine is None:
        raise ValueError("model: expected one that predicts its next input, so that it has a loop")
    batch = model._batch("history", history)
    batch.check_finite("history")
    if len(batch.data) > 1:
        raise ValueError(f"history: expected one sequence, got {len(batch.data)}")
    potential = settled_state(model, batch).reshape(1, 1, -1)[..., : layer.hidden_size]
    drive = model._units.enter(batch, None, layer.hidden_size)[0].last_step().unsqueeze(0)
    spare = layer.hidden_size + layer.input_size - readout.in_features
    weight = affine[0].unsqueeze(1) * torch.nn.functional.pad(like, (0, spare))
    bias = affine[0] * (like.new_zeros(len(like)) if readout.bias is None else readout.bias)
    order = [fed.index(channel) for channel in range(len(fed))]
    return network_of(layer), potential, drive, weight[order], (bias + affine[1])[order]


def rolling_forecasts(
    model: ReservoirComputer, series: Tensor, starts: Sequence[int], horizon: int
) -> Tensor:
    """Forecasts (starts, B, horizon, O) from points along `series` (B, T, F), which is read once.

    They are made to be scored, so divergence is not warned about.
    """
    forecasts, state = [], None
    with warnings.catch_warnings(action="ignore", category=DivergenceWarning):
        for history in series.tensor_split(list(starts), dim=1)[:-1]:
            forecast, state = model._forecast(list(history), horizon, state, None, None)
            forecasts.append(forecast)
    return torch.stack(forecasts)
