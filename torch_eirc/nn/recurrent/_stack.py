"""What the recurrent modules share with `nn.LSTM`: its inputs and states, layers and directions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ... import _checks as check
from ..._inputs._batch import check_sequences
from ...functional.recurrent._steps import Steps
from ..layer._layer import check_dtype

# The settings that `repr` shows where they differ, in `nn.LSTM`'s order.
_DEFAULTS = {
    "proj_size": 0,
    "num_layers": 1,
    "bias": True,
    "batch_first": False,
    "dropout": 0,
    "bidirectional": False,
    "backend": "auto",
}


class Input(NamedTuple):
    """A caller's sequences, as they lie in memory."""

    values: Tensor
    steps: Steps
    sequences: int
    batched: bool
    packed: PackedSequence | None


class Recurrent(nn.Module):
    """A module of blocks."""

    def __init__(self, input_size: int, hidden_size: int, seed: int | None) -> None:
        super().__init__()
        self.input_size = check.whole_number("input_size", input_size)
        self.hidden_size = check.whole_number("hidden_size", hidden_size)
        self.seed = None if seed is None else check.whole_number("seed", seed, 0)

    def __prepare_scriptable__(self) -> None:
        raise NotImplementedError(
            f"torch.jit.script cannot compile {type(self).__name__}; use torch.export.export, "
            "torch.compile or torch.jit.trace"
        )

    def extra_repr(self) -> str:
        changed = [name for name, value in _DEFAULTS.items() if getattr(self, name, value) != value]
        words = [f"{name}={getattr(self, name)!r}" for name in changed]
        return ", ".join([f"{self.input_size}, {self.hidden_size}", *words])


class RecurrentStack(Recurrent):
    """A block for each layer and direction, numbered as the rows of a state."""

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int,
        batch_first: bool,
        dropout: float,
        bidirectional: bool,
        seed: int | None,
    ) -> None:
        super().__init__(input_size, hidden_size, seed)
        self.num_layers = check.whole_number("num_layers", num_layers)
        self.batch_first, self.bidirectional = bool(batch_first), bool(bidirectional)
        self.dropout = check.number_in("dropout", dropout, "[0, 1]")
        if self.dropout and self.num_layers == 1:
            check.warn("dropout acts between layers, so it does nothing with num_layers=1")

    def flatten_parameters(self) -> None:
        """Does nothing. Models written for `nn.LSTM` often call it."""

    def _input_sizes(self, output_size: int) -> list[int]:
        directions = 1 + self.bidirectional
        later = [directions * output_size] * (directions * (self.num_layers - 1))
        return [self.input_size] * directions + later

    def _run_block(self, k: int, inputs: Tensor, state: Any, steps: Steps) -> tuple[Tensor, Tensor]:
        """Block `k`'s outputs and last potentials."""
        raise NotImplementedError

    def _run(self, batch: Input, states: Sequence[Any]) -> tuple[Any, tuple[Tensor, Tensor]]:
        values, directions = batch.values, batch.steps.directions()[: 1 + self.bidirectional]
        last_outputs, last_potentials = [], []
        for layer in range(self.num_layers):
            if layer and self.dropout:
                values = nn.functional.dropout(values, self.dropout, self.training)
            outputs = []
            for k, steps in enumerate(directions, layer * len(directions)):
                own, potentials = self._run_block(k, values, states[k], steps)
                outputs.append(own)
                last_outputs.append(steps.last(own))
                last_potentials.append(potentials)
            values = torch.cat(outputs, -1) if self.bidirectional else outputs[0]
        h_n, c_n = torch.stack(last_outputs), torch.stack(last_potentials)
        if batch.packed is not None:
            if (order := batch.packed.unsorted_indices) is not None:
                h_n, c_n = h_n.index_select(1, order), c_n.index_select(1, order)
            return PackedSequence(values, *batch.packed[1:]), (h_n, c_n)
        if not batch.batched:
            return values.squeeze(0), (h_n.squeeze(1), c_n.squeeze(1))
        return values, (h_n, c_n)


def checked_input(name: str, data: Any, width: int, batch_first: bool, like: Tensor) -> Input:
    """What `nn.LSTM` accepts, on the device and in the dtype of `like`."""
    values = check_sequences(name, data, width, like.device, batch_first)
    check_dtype(name, values, like)
    if isinstance(data, PackedSequence):
        steps = Steps(data.batch_sizes, False)
        return Input(values, steps, steps.sequences(values), True, data)
    batched = values.dim() == 3
    values, steps = (
        values if batched else values.unsqueeze(0),
        Steps(None, batch_first or not batched),
    )
    if values.shape[int(steps.batch_first)] == 0:
        raise ValueError(f"{name}: expected at least one step, got empty sequences")
    return Input(values, steps, steps.sequences(values), batched, None)


def checked_state(
    name: str,
    state: Any,
    blocks: int,
    batch: Input,
    like: Tensor,
    sizes: tuple[int, int],
    other_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    """A caller's pair as (blocks, B, size) each, in the order of the batch's own sequences.

    The second may also be `other_size` wide.
    """
    lead = (blocks, batch.sequences) if batch.batched else (blocks,)
    first, second = checked_pair(name, state, lead, like, sizes, other_size)
    if not batch.batched:
        return first.unsqueeze(1), second.unsqueeze(1)
    if batch.packed is not None and (order := batch.packed.sorted_indices) is not None:
        return first.index_select(1, order), second.index_select(1, order)
    return first, second


def checked_pair(
    name: str,
    state: Any,
    lead: tuple[int, ...],
    like: Tensor,
    sizes: tuple[int, int],
    other_size: int | None = None,
) -> tuple[Tensor, Tensor]:
    shapes = (*lead, sizes[0]), (*lead, sizes[1])
    # `nn.LSTM` only indexes its state, so it also takes the two stacked in one tensor.
    is_stacked = isinstance(state, Tensor) and state.dim() == len(lead) + 2
    is_pair = (is_stacked or isinstance(state, (tuple, list))) and len(state) == 2
    if not is_pair or not (isinstance(state[0], Tensor) and isinstance(state[1], Tensor)):
        raise TypeError(
            f"{name}: expected a pair of tensors of shapes {shapes[0]} and {shapes[1]}, as an "
            f"earlier call returned, or None; got {type(state).__name__}"
        )
    first, second = state[0], state[1]
    if first.shape != shapes[0] or (
        second.shape != shapes[1] and second.shape != (*lead, other_size)
    ):
        raise ValueError(
            f"{name}: expected shapes {shapes[0]} and {shapes[1]}, got {tuple(first.shape)} and "
            f"{tuple(second.shape)}; batch_first does not apply to it. Pass the state of an "
            "earlier call with as many sequences, or None"
        )
    for part in (first, second):
        check.check_device(name, part, like.device)
        check_dtype(name, part, like)
    return first, second
