"""A trainable recurrent module whose memory is all in fixed reservoirs."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ... import _checks as check
from ..._inputs._batch import Batch, strict_batch
from ..layer._layer import check_dtype
from ..state._versioned import Versioned
from ._block import ReservoirBlock, child_seeds

FEWEST_NEURONS = 8


class EIReservoirRNN(Versioned):
    r"""A replacement for `nn.LSTM`, in which fixed reservoirs under Dale's law hold the memory.

    Each layer and direction has a fast and a slow `EIReservoirLayer`, and three small trainable
    gated linear units that have no recurrence of their own:

    .. math::
        u = \text{GLU}(W_1 x), \quad f = \text{fast}(u), \quad
        s = \text{slow}(\text{SwiGLU}(W_2 f)), \quad
        y = 0.6 \, \text{RMSNorm}(u + \text{GLU}(W_3 [f, s])).

    Args:
        input_size: Input channels F.
        hidden_size: Output channels H of each direction.
        num_layers: Layers L, each of which reads the outputs of the one before.
        batch_first: Whether batches are (B, T, F) rather than (T, B, F).
        dropout: The dropout on the outputs of every layer but the last.
        bidirectional: Whether each layer also runs backward, which makes D = 2 directions.
        neurons: Neurons N in each layer and direction, at least 8. `None` is 2 H, and at least 32.
        seed: Fixes all weights, on any device and dtype. `None` follows `torch.manual_seed`.

    Shapes:
        inputs (T, B, F), (T, F) or packed give outputs (T, B, D H), (T, D H) or packed. The state
        is `(h_n, v_n)`: each layer's and direction's last output (L D, B, H) and last potentials
        (L D, B, N), without B for one sequence. The potentials alone carry the past into the next
        call. A first state may also be made as for `nn.LSTM`, of two (L D, B, H) tensors: together
        they then fill the potentials, and zeros mean rest.

    Example:
        >>> rnn = EIReservoirRNN(3, 16, num_layers=2, batch_first=True)
        >>> outputs, (h_n, v_n) = rnn(torch.randn(4, 50, 3))
        >>> outputs.shape, h_n.shape, v_n.shape
        (torch.Size([4, 50, 16]), torch.Size([2, 4, 16]), torch.Size([2, 4, 32]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        *,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        neurons: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = check.whole_number("input_size", input_size)
        self.hidden_size = size = check.whole_number("hidden_size", hidden_size)
        self.num_layers = check.whole_number("num_layers", num_layers)
        self.batch_first, self.bidirectional = bool(batch_first), bool(bidirectional)
        self.dropout = check.number_in("dropout", dropout, "[0, 1]")
        if self.dropout and self.num_layers == 1:
            check.warn("dropout acts between layers, so it does nothing with num_layers=1")
        neurons = max(2 * size, 32) if neurons is None else neurons
        self.neurons = check.whole_number("neurons", neurons, FEWEST_NEURONS)
        self.seed = None if seed is None else check.whole_number("seed", seed, 0)

        directions = 1 + self.bidirectional
        widths = [self.input_size] * directions
        widths += [directions * size] * (directions * (self.num_layers - 1))
        factory = {"device": device, "dtype": check.float_dtype(dtype)}
        self.blocks = nn.ModuleList(
            ReservoirBlock(width, size, self.neurons, own, **factory)
            for width, own in zip(widths, child_seeds(self.seed, len(widths)), strict=True)
        )

    def reset_parameters(self) -> None:
        """Draw all weights again, undoing training and adaptation."""
        for module in self.blocks.modules():
            if hasattr(module, "reset_parameters"):
                module.reset_parameters()  # type: ignore[operator]

    def flatten_parameters(self) -> None:
        """Does nothing. Models written for `nn.LSTM` often call it."""

    def forward(
        self, inputs: Tensor | PackedSequence, state: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Any, tuple[Tensor, Tensor]]:
        """Return the last layer's outputs, and the state to pass with the next inputs."""
        like = self._like()
        batch = strict_batch("inputs", inputs, self.input_size, like.device, self.batch_first)
        check_dtype("inputs", batch.data, like)
        starts = self._potentials(state, batch)
        values, last_outputs, last_potentials = batch.data, [], []
        directions: list[Tensor] = []
        for k, block in enumerate(self.blocks):
            backward = self.bidirectional and k % 2 == 1
            drive = _reversed(values, batch) if backward else values
            outputs, potentials = block(batch.holding(drive), starts[k])
            last_outputs.append(batch.holding(outputs).last_step())
            last_potentials.append(potentials)
            directions.append(_reversed(outputs, batch) if backward else outputs)
            if backward or not self.bidirectional:
                values, directions = torch.cat(directions, 2) if backward else outputs, []
                if self.dropout and k + 1 < len(self.blocks):
                    values = nn.functional.dropout(values, self.dropout, self.training)
        h_n, v_n = torch.stack(last_outputs), torch.stack(last_potentials)
        state = (h_n, v_n) if batch.batched else (h_n.squeeze(1), v_n.squeeze(1))
        return batch.restore(values), state

    def _potentials(self, state: Any, batch: Batch) -> list[Any]:
        """Each block's first potentials (B, N), or None for rest."""
        if state is None:
            return [None] * len(self.blocks)
        lead = (len(self.blocks), batch.data.shape[0])[: 1 + batch.batched]
        shapes = (*lead, self.hidden_size), (*lead, self.neurons)
        is_pair = isinstance(state, (tuple, list)) and len(state) == 2
        if not is_pair or not all(isinstance(part, Tensor) for part in state):
            raise TypeError(
                f"state: expected a pair of tensors of shapes {shapes[0]} and {shapes[1]}, as an "
                f"earlier call returned, or None; got {type(state).__name__}"
            )
        outputs, potentials = state
        if outputs.shape != shapes[0] or potentials.shape not in shapes:
            raise ValueError(
                f"state: expected shapes {shapes[0]} and {shapes[1]}, with layers and directions "
                f"first, got {tuple(outputs.shape)} and {tuple(potentials.shape)}; pass the state "
                "of an earlier call with as many sequences, or None"
            )
        for part in state:
            check.check_device("state", part, batch.data.device)
            check_dtype("state", part, self._like())
        if potentials.shape[-1] != self.neurons:  # made for nn.LSTM
            repeats = -(-self.neurons // (2 * self.hidden_size))
            potentials = torch.cat([potentials, outputs] * repeats, -1)[..., -self.neurons :]
        return list(potentials.reshape(len(self.blocks), -1, self.neurons).unbind(0))

    def _like(self) -> Tensor:
        """A tensor with the module's device and dtype."""
        first: Any = self.blocks[0]
        return first.fast.leak

    def _extra_entries(self) -> dict[str, Tensor]:
        return {}  # but the version, on which the constants of the blocks depend

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        pass

    def extra_repr(self) -> str:
        defaults = {"num_layers": 1, "batch_first": False, "dropout": 0, "bidirectional": False}
        changed = [name for name, value in defaults.items() if getattr(self, name) != value]
        words = [f"{name}={getattr(self, name)!r}" for name in [*changed, "neurons"]]
        return ", ".join([f"{self.input_size}, {self.hidden_size}", *words])


def _reversed(values: Tensor, batch: Batch) -> Tensor:
    """Each sequence of `values` (B, T, width) from its own end. Padding stays where it is."""
    if batch.lengths is None:
        return values.flip(1)
    step, ends = torch.arange(values.shape[1], device=values.device), batch.steps().unsqueeze(1)
    source = torch.where(step < ends, ends - 1 - step, step)
    return values.gather(1, source.unsqueeze(2).expand_as(values))
