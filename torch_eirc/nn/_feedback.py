"""Checks around a closed-loop forecast: what feeds back, what is supplied, and divergence."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._batch import Batch, as_batch
from .._checks import warn, whole_number
from .._torch import has_values
from ..functional._statistics import Statistics


class DivergenceWarning(RuntimeWarning):
    """A closed-loop forecast has left the range of the data far behind."""


def feedback_channels(feedback: Sequence[int] | None, inputs: int, outputs: int) -> list[int]:
    """The input channel that each output feeds."""
    if feedback is None:
        if inputs != outputs:
            remedy = (
                "name the channels they feed with feedback=, and give the rest as future_inputs="
            )
            raise ValueError(
                f"forecast cannot feed {outputs} outputs back as {inputs} inputs; "
                + (remedy if outputs < inputs else "fit the model to predict its next input")
            )
        return list(range(inputs))
    listed = (
        feedback
        if isinstance(feedback, Sequence)
        else torch.as_tensor(feedback).reshape(-1).tolist()
    )
    channels = [whole_number("feedback", channel, 0) for channel in listed]
    if len(channels) != outputs or len(set(channels)) != outputs or max(channels) >= inputs:
        raise ValueError(
            f"feedback: expected {outputs} different input channels below {inputs}, "
            f"one for each output, got {channels}"
        )
    return channels


def known_future(data: Any, width: int, horizon: int, history: Batch) -> Tensor | None:
    """The supplied channels that the loop consumes, (B, horizon - 1, width)."""
    if width == 0:
        if data is not None:
            raise ValueError("future_inputs: expected None, since every input channel is fed back")
        return None
    if data is None:
        raise ValueError(
            f"future_inputs: expected shape ({horizon}, {width}) for the input channels that are "
            "not fed back, got None"
        )
    future = as_batch("future_inputs", data, width, history.data.device, history.batch_first)
    count, steps, _ = future.data.shape
    shortest = steps if future.lengths is None else int(future.lengths.min())
    if (shortest, steps) != (horizon, horizon) or count not in (1, len(history.data)):
        raise ValueError(
            f"future_inputs: expected {horizon} steps, one per forecast row, for each of "
            f"{len(history.data)} sequences, got {shortest} steps for {count}"
        )
    future.check_finite("future_inputs")
    return future.data[:, :-1].expand(len(history.data), -1, -1)


def warn_if_diverged(
    outputs: Tensor, history: Batch, feedback: list[int], statistics: Statistics | None
) -> None:
    """Warn if `outputs` (B, H, O) pass the range of the targets and history by that range again."""
    if not has_values(outputs):
        return
    seen = history.data.detach()[history.usable(0)][:, feedback].cpu().double()
    low, high = seen.amin(0), seen.amax(0)
    margin = torch.full_like(low, torch.inf)
    if statistics is not None:
        low, high = (
            low.minimum(statistics.target_low.cpu()),
            high.maximum(statistics.target_high.cpu()),
        )
        margin = (high - low) + 1e-4 * high.abs().maximum(low.abs()) + 1e-12
    values = outputs.cpu().double()
    lost = ~(values.isfinite() & (values >= low - margin) & (values <= high + margin)).all(2)
    if lost.any():
        step = int(lost.any(0).nonzero()[0])
        sequence = int(lost[:, step].nonzero()[0])
        warn(
            f"the forecast diverges from step {step} of sequence {sequence}: it is far outside the "
            "range of the data. Shorten the horizon, raise the ridge, or fit on more data",
            DivergenceWarning,
        )
