"""A reservoir and its readout together."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._arrays import as_tensor
from .._batch import Batch, matching_batch, matching_mask
from .._checks import check_finite, holds, number_in, whole_number
from ..functional._statistics import Statistics, added
from ._feedback import DivergenceWarning, feedback_channels, inputs_ahead
from ._forecast import Forecast, readout_features
from ._layer import EIReservoirLayer, first_state, layer_batch, run_layer
from ._links import network_of
from ._readout import RidgeReadout, refit, require_fit, solution_for, statistics_of, store_fit
from ._scaling import AutoFitReport, Scaling, Unscaled
from ._storage import (
    build_parts,
    check_parts,
    describe_parts,
    packed_model,
    read_content,
    unpacked_model,
    write_content,
)
from ._stretches import Runner


class ReservoirComputer(nn.Module):
    """A reservoir layer followed by a ridge readout.

    Every method takes tensors or arrays of any real dtype: one sequence (T, F) or (T,), a batch
    in the layer's layout, a PackedSequence, or a list of sequences of any lengths.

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

    def __init__(
        self, layer: EIReservoirLayer, readout: RidgeReadout, scaling: Scaling | None = None
    ) -> None:
        super().__init__()
        check_parts(layer, readout)
        size, channels = layer.hidden_size, layer.input_size
        if readout.in_features not in (size, size + channels):
            raise ValueError(
                f"readout: expected in_features={size}, the layer's hidden_size (or "
                f"{size + channels} to include the input), got {readout.in_features}"
            )
        self.layer, self.readout = layer, readout
        if scaling is not None and scaling.carry.shape != (readout.out_features, channels):
            raise ValueError(
                f"scaling: expected one for {channels} inputs and {readout.out_features} outputs, "
                f"got one for {scaling.carry.shape[1]} and {scaling.carry.shape[0]}"
            )
        self._scaling = scaling  # saved states know it by this name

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

    def forward(self, inputs: Any, state: Tensor | None = None) -> tuple[Any, Tensor]:
        """Return the output after each input, and the state for the next call."""
        require_fit(self.readout)
        batch = layer_batch(self.layer, "inputs", inputs)
        drive, state = self._units.enter(batch, state, self.layer.hidden_size)
        rates, state = run_layer(self.layer, drive, state)
        values = self.readout(readout_features(self.readout, rates, drive.data))
        return self._outputs(values, batch), self._units.leave(state, batch)

    def fit(self, inputs: Any, targets: Any, washout: int = 0, mask: Any = None) -> Self:
        """Fit the readout afresh, a stretch at a time. The reservoir does not change.

        Args:
            inputs: The sequences.
            targets: What the output should be after each input.
            washout: Steps at the start of every sequence to leave out.
            mask: Bool per step, true for the targets to use. The others may hold anything.
        """
        refit(self.readout, self._measure(None, inputs, targets, washout, mask, None)[0])
        return self

    def accumulate(
        self,
        inputs: Any,
        targets: Any,
        washout: int = 0,
        mask: Any = None,
        state: Tensor | None = None,
    ) -> Tensor:
        """Add data to the readout without solving, as `fit` would; return the last state."""
        statistics = statistics_of(self.readout)
        statistics, state = self._measure(statistics, inputs, targets, washout, mask, state)
        store_fit(self.readout, statistics)
        return state

    def partial_fit(
        self,
        inputs: Any,
        targets: Any,
        state: Tensor | None = None,
        forgetting: float = 1.0,
        adapt: bool = False,
        *,
        washout: int = 0,
        mask: Any = None,
    ) -> tuple[Any, Tensor]:
        """Predict the next piece of a stream, then learn from it, in constant memory.

        Args:
            inputs, targets, washout, mask: As in `fit`.
            state: What the previous call returned.
            forgetting: Each step multiplies the weight of all earlier ones by this, so the readout
                remembers about 1 / (1 - forgetting) steps.
            adapt: Also apply the local rule to the reservoir.

        Returns:
            The outputs from before this piece was learned (NaN until there is a first fit), and
            the state for the next call.
        """
        forgetting = number_in("forgetting", forgetting, "(0, 1]")
        batch = layer_batch(self.layer, "inputs", inputs)
        outputs = self.readout.weight.new_full(
            (*batch.data.shape[:2], self.readout.out_features), torch.nan
        )
        statistics, last = self._measure(
            statistics_of(self.readout), inputs, targets, washout, mask, state, forgetting,
            outputs if self.readout.fitted else None,
        )  # fmt: skip
        solvable = statistics is not None and holds(statistics.weight > 0)
        solution = solution_for(self.readout, statistics) if solvable else None
        if adapt:
            drive, potential = self._units.enter(batch, state, self.layer.hidden_size)
            self.layer.adapt(drive.restore(drive.data), potential)
        store_fit(self.readout, statistics, solution)
        return self._outputs(outputs, batch), last

    def forecast(
        self,
        history: Any,
        horizon: int,
        state: Tensor | None = None,
        feedback: Sequence[int] | None = None,
        future_inputs: Any = None,
    ) -> Tensor:
        """Continue `history` by feeding each output back as the next input. No gradients.

        The readout must have been fitted to predict the next step. A forecast that leaves the
        range of the data far behind gets a `DivergenceWarning`; a model from `auto_fit` then
        holds the rest of it within that range.

        Args:
            history: The sequences so far.
            horizon: Steps to forecast. Row 0 is the step after the history ends.
            state: The state before the history.
            feedback: The input channel that each output feeds. By default all, in order.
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
        require_fit(readout)
        horizon = whole_number("horizon", horizon)
        fed = feedback_channels(feedback, layer.input_size, readout.out_features)
        batch = layer_batch(self.layer, "history", history)
        batch.check_finite("history")
        ahead = inputs_ahead(future_inputs, fed, horizon, batch)

        drive, state = self._units.enter(batch, state, layer.hidden_size)
        runner = Runner(layer.backend, network_of(layer))
        start = first_state(runner.network, drive, state).unsqueeze(0)
        start = runner.last_state(drive.data.unsqueeze(0), start, batch.device_lengths())
        forecast = Forecast(runner, readout, start, drive, fed)
        if self._scaling is None:
            outputs = forecast.plain(ahead)
        else:
            outputs = self._scaling.answer(forecast.scaled(self._scaling, ahead), batch)
        plain = Batch(outputs, batched=batch.batched, batch_first=batch.batch_first)
        return plain.restore(outputs), self._units.leave(start.squeeze(0), batch)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, atomically."""
        write_content(packed_computer(self), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model written by `save` onto the CPU. The file cannot run code."""
        return unpacked_computer(cls, read_content("ReservoirComputer", path), path)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._scaling is None:
            return super()._apply(fn, recurse)

        def keeping_dtype(tensor: Tensor) -> Tensor:
            # The readout of `auto_fit` can rest on digits that float32 does not have.
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(keeping_dtype, recurse)

    def _outputs(self, values: Tensor, inputs: Batch) -> Any:
        outputs = self._units.outputs(values, inputs.data)
        return inputs.restore(self._units.answer(outputs, inputs))

    def _measure(
        self,
        statistics: Statistics | None,
        inputs: Any,
        targets: Any,
        washout: int,
        mask: Any,
        state: Tensor | None,
        forgetting: float = 1.0,
        outputs: Tensor | None = None,
    ) -> tuple[Statistics | None, Tensor]:
        """`statistics` with this data added, and the last state. Fills `outputs` on the way."""
        layer, network = self.layer, network_of(self.layer)
        raw = batch = layer_batch(self.layer, "inputs", inputs).to(network.leak.dtype)
        wanted = matching_batch("targets", targets, self.readout.out_features, batch)
        usable = batch.usable(washout, matching_mask(mask, batch))
        batch.check_finite("inputs")
        wanted.check_finite("targets", usable)
        if state is not None:
            check_finite("state", as_tensor("state", state, batch.data.device))
        batch, state = self._units.enter(raw, state, layer.hidden_size)
        state = first_state(network, batch, state).unsqueeze(0)
        values = self._units.values(wanted.data, raw.data).detach()

        masked = mask is not None or batch.lengths is not None
        runner, drive = Runner(layer.backend, network), batch.data.unsqueeze(0)
        for span, rates, after in runner.stretches(drive, state, batch.device_lengths()):
            state = after
            features = readout_features(
                self.readout, rates.squeeze(0), batch.data[:, span].detach()
            )
            if outputs is not None:
                outputs[:, span] = self.readout(features)
            skip = max(washout - span.start, 0)
            if skip < features.shape[1]:
                kept = slice(span.start + skip, span.stop)
                statistics = added(
                    statistics, features[:, skip:], values[:, kept],
                    usable[:, kept] if masked else None, forgetting,
                )  # fmt: skip
            del rates, features
        return statistics, self._units.leave(state.squeeze(0).to(layer.link_weight.dtype), raw)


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


def packed_computer(model: ReservoirComputer) -> dict[str, Any]:
    config = describe_parts(model.layer, model.readout) | {"scaled": model.scaling is not None}
    return packed_model(model, "ReservoirComputer", config)


def unpacked_computer(kind: Any, content: dict[str, Any], path: str | os.PathLike[str]) -> Any:
    """What `packed_computer` packed, as a `kind` of `ReservoirComputer`."""

    def build(config: dict[str, Any]) -> ReservoirComputer:
        model = kind(*build_parts(config))
        if config.get("scaled"):
            model._scaling = Scaling.blank(model.layer.input_size, model.readout.out_features)
        return model

    return unpacked_model(content, build, path)
