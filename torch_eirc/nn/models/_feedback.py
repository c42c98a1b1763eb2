"""The arguments of a closed-loop forecast: what feeds back, and what is supplied."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import whole_number
from ..._inputs._batch import Batch, as_batch
from ..._inputs._columns import Columns


class DivergenceWarning(RuntimeWarning):
    """A closed-loop forecast has left the range of the data far behind."""


def named_feedback(columns: Columns, target_columns: Columns) -> list[int] | None:
    """Outputs that bear the names of inputs feed those."""
    if columns is None or target_columns is None or not set(target_columns) <= set(columns):
        return None
    return [columns.index(name) for name in target_columns]


def feedback_channels(feedback: Sequence[int] | None, inputs: int, outputs: int) -> list[int]:
    """The input channel that each output feeds."""
    if feedback is None and inputs != outputs:
        remedy = "name the channels they feed with feedback=, and give the rest as future_inputs="
        raise ValueError(
            f"forecast cannot feed {outputs} outputs back as {inputs} inputs; "
            + (remedy if outputs < inputs else "fit the model to predict its next input")
        )
    listed = range(inputs) if feedback is None else feedback
    if not isinstance(listed, Sequence):
        listed = torch.as_tensor(listed).reshape(-1).tolist()
    channels = [whole_number("feedback", channel, 0) for channel in listed]
    if len(channels) != outputs or len(set(channels)) != outputs or max(channels) >= inputs:
        raise ValueError(
            f"feedback: expected {outputs} different input channels below {inputs}, "
            f"one for each output, got {channels}"
        )
    return channels


def inputs_ahead(
    data: Any, fed: list[int], horizon: int, history: Batch, columns: Columns
) -> Tensor:
    """The history's last input, then what `data` supplies for the channels not `fed`: (B, H, F)."""
    inputs = history.last_step().detach().unsqueeze(1).repeat(1, horizon, 1)
    known = [channel for channel in range(inputs.shape[2]) if channel not in fed]
    width = len(known)
    if width == 0:
        if data is not None:
            raise ValueError("future_inputs: expected None, since every input channel is fed back")
        return inputs
    if data is None:
        raise ValueError(
            f"future_inputs: expected shape ({horizon}, {width}) for the input channels that are "
            "not fed back, got None"
        )
    names = None if columns is None else tuple(columns[channel] for channel in known)
    device = history.data.device
    future = as_batch("future_inputs", data, width, device, history.batch_first, columns=names)
    count, lengths = len(future.data), future.sequence_lengths()
    if set(lengths) != {horizon} or count not in (1, len(history.data)):
        raise ValueError(
            f"future_inputs: expected {horizon} steps, one per forecast row, for each of "
            f"{len(history.data)} sequences, got {min(lengths)} steps for {count}"
        )
    future.check_finite("future_inputs")
    inputs = inputs.to(torch.promote_types(inputs.dtype, future.data.dtype))
    inputs[:, 1:, known] = future.data[:, :-1].to(inputs.dtype)
    return inputs
