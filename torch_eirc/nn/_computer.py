"""A reservoir and its readout together."""

import os
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._checks import check_finite, number_in, whole_number
from ..functional._statistics import Statistics
from ._batch import Batch, as_batch, matching_batch, matching_mask
from ._feedback import feedback_channels, known_future, warn_if_diverged
from ._layer import EIReservoirLayer
from ._readout import RidgeReadout, added
from ._storage import load_model, save_model
from ._stream import closed_loop, last_state, stretch_steps, stretches


class ReservoirComputer(nn.Module):
    """A reservoir layer followed by a ridge readout.

    Every method takes tensors or arrays of any real dtype: one sequence (T, F) or (T,), a batch
    in the layer's layout, a PackedSequence, or a list of sequences of any lengths.

    Args:
        layer: The reservoir, with F inputs and N neurons.
        readout: With N features, or N + F to see the input beside the rates.

    Example:
        >>> wave = 0.5 + 0.5 * torch.sin(torch.arange(600) / 5)
        >>> model = ReservoirComputer(EIReservoirLayer(1, 100, seed=0), RidgeReadout(100, 1))
        >>> _ = model.layer.design(wave.mean())
        >>> _ = model.fit(wave[:499], wave[1:500], washout=100)
        >>> bool((model.forecast(wave[:500], 100)[:, 0] - wave[500:]).abs().max() < 0.01)
        True
    """

    def __init__(self, layer: EIReservoirLayer, readout: RidgeReadout) -> None:
        super().__init__()
        if not isinstance(layer, EIReservoirLayer) or not isinstance(readout, RidgeReadout):
            raise TypeError(
                "expected an EIReservoirLayer and a RidgeReadout, got "
                f"{type(layer).__name__} and {type(readout).__name__}"
            )
        size, channels = layer.hidden_size, layer.input_size
        if readout.in_features not in (size, size + channels):
            raise ValueError(
                f"readout: expected in_features={size}, the layer's hidden_size (or "
                f"{size + channels} to include the input), got {readout.in_features}"
            )
        self.layer, self.readout = layer, readout

    def forward(self, inputs: Any, state: Tensor | None = None) -> tuple[Any, Tensor]:
        """Return the output after each input, and the layer's last state."""
        self.readout._require_fit()
        batch = self._batch("inputs", inputs)
        rates, state = self.layer._run(batch, state)
        outputs = self.readout(self._features(rates, batch.data))
        return batch.restore(outputs), batch.restore_state(state)

    def fit(self, inputs: Any, targets: Any, washout: int = 0, mask: Any = None) -> Self:
        """Fit the readout afresh, a stretch at a time. The reservoir does not change.

        Args:
            inputs: The sequences.
            targets: What the output should be after each input.
            washout: Steps at the start of every sequence to leave out.
            mask: Bool per step, true for the targets to use. The others may hold anything.
        """
        self.readout._refit(self._measure(None, inputs, targets, washout, mask, None)[0])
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
        self.readout._statistics, state = self._measure(
            self.readout._statistics, inputs, targets, washout, mask, state
        )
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
        batch = self._batch("inputs", inputs)
        outputs = self.readout.weight.new_full(
            (*batch.data.shape[:2], self.readout.out_features), torch.nan
        )
        statistics, last = self._measure(
            self.readout._statistics, inputs, targets, washout, mask, state, forgetting,
            outputs if self.readout.fitted else None,
        )  # fmt: skip
        solvable = statistics is not None and bool(statistics.weight > 0)
        solution = self.readout._solution(statistics) if solvable else None
        if adapt:
            self.layer.adapt(inputs, state)
        if solution is not None:
            self.readout._set_solution(solution)
        self.readout._statistics = statistics
        return batch.restore(outputs), last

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
        range of the data far behind gets a `DivergenceWarning`.

        Args:
            history: The sequences so far.
            horizon: Steps to forecast. Row 0 is the step after the history ends.
            state: The state before the history.
            feedback: The input channel that each output feeds. By default all, in order.
            future_inputs: The other channels at the forecast's steps, ([B,] horizon, F - O).

        Returns:
            (horizon, O) for one sequence, or a batch of them.
        """
        self.readout._require_fit()
        horizon = whole_number("horizon", horizon)
        layer, readout = self.layer, self.readout
        fed = feedback_channels(feedback, layer.input_size, readout.out_features)
        batch = self._batch("history", history)
        batch.check_finite("history")
        future = known_future(future_inputs, layer.input_size - len(fed), horizon, batch)

        network, inputs, lengths = layer._network(), batch.data.unsqueeze(0), batch.device_lengths()
        start = layer._start(network, batch, state).unsqueeze(0)
        steps = stretch_steps(len(batch.data), layer.hidden_size)
        start = last_state(layer.backend, network, inputs, start, lengths, steps)
        weight = readout.weight.unsqueeze(0)
        bias = (
            weight.new_zeros(weight.shape[:2])
            if readout.bias is None
            else readout.bias.unsqueeze(0)
        )
        outputs = closed_loop(
            layer.backend, network, start, batch.last_step().unsqueeze(0), weight, bias, horizon,
            fed, None if future is None else future.unsqueeze(0),
        ).squeeze(0)  # fmt: skip
        warn_if_diverged(outputs, batch, fed, readout._statistics)
        plain = Batch(outputs, batched=batch.batched, batch_first=batch.batch_first)
        return plain.restore(outputs.to(readout.weight.dtype))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole model to one file, atomically."""
        config = {"layer": self.layer._config(), "readout": self.readout._config()}
        save_model(self, "ReservoirComputer", config, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model written by `save` onto the CPU. The file cannot run code."""

        def build(config: dict[str, Any]) -> Self:
            layer = EIReservoirLayer._from_config(config["layer"])
            return cls(layer, RidgeReadout._from_config(config["readout"]))

        return load_model("ReservoirComputer", build, path)

    def _batch(self, name: str, data: Any) -> Batch:
        layer = self.layer
        return as_batch(name, data, layer.input_size, layer.link_weight.device, layer.batch_first)

    def _features(self, rates: Tensor, inputs: Tensor) -> Tensor:
        if self.readout.in_features == self.layer.hidden_size:
            return rates
        return torch.cat([rates, inputs.to(rates.dtype)], -1)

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
        layer, network = self.layer, self.layer._network()
        batch = self._batch("inputs", inputs).to(network.leak.dtype)
        wanted = matching_batch("targets", targets, self.readout.out_features, batch)
        usable = batch.usable(washout, matching_mask(mask, batch))
        batch.check_finite("inputs")
        wanted.check_finite("targets", usable)
        state = layer._start(network, batch, state).unsqueeze(0)
        check_finite("state", state.squeeze(0))

        masked = mask is not None or batch.lengths is not None
        steps = stretch_steps(len(batch.data), layer.hidden_size)
        for span, rates, after in stretches(
            layer.backend, network, batch.data.unsqueeze(0), state, batch.device_lengths(), steps
        ):
            state = after
            features = self._features(rates.squeeze(0), batch.data[:, span].detach())
            if outputs is not None:
                outputs[:, span] = self.readout(features)
            skip = max(washout - span.start, 0)
            if skip < features.shape[1]:
                kept = slice(span.start + skip, span.stop)
                statistics = added(
                    statistics, features[:, skip:], wanted.data[:, kept].detach(),
                    usable[:, kept] if masked else None, forgetting, consume=True,
                )  # fmt: skip
            del rates, features
        return statistics, batch.restore_state(state.squeeze(0).to(layer.link_weight.dtype))
