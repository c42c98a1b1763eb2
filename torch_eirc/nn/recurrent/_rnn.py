"""A trainable recurrent module whose memory is all in fixed reservoirs."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ... import _checks as check
from ...functional.recurrent._steps import Steps
from ...kernels.recurrent._fused import is_unobserved
from ..state._versioned import Versioned
from ._block import ReservoirBlock, child_seeds
from ._stack import RecurrentStack, checked_input, checked_state

FEWEST_NEURONS = 8


class EIReservoirRNN(RecurrentStack, Versioned):
    r"""A recurrent module in which fixed reservoirs under Dale's law hold all the memory.

    It suits smooth signals. To replace an `nn.LSTM`, use `EIReservoirLSTM`.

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
        seed: Fixes all weights, on any device and dtype. With `None` the trainable ones
            follow `torch.manual_seed`, and the reservoirs depend on the sizes alone.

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
        super().__init__(
            input_size, hidden_size, num_layers, batch_first, dropout, bidirectional, seed
        )
        size = self.hidden_size
        neurons = max(2 * size, 32) if neurons is None else neurons
        self.neurons = check.whole_number("neurons", neurons, FEWEST_NEURONS)
        widths = self._input_sizes(size)
        factory: dict[str, Any] = {"device": device, "dtype": check.float_dtype(dtype)}
        # Without a seed all instances are wired alike, so that copying parameters copies the model.
        seeds = child_seeds(self.seed, len(widths)), child_seeds(self.seed or 0, len(widths))
        self.blocks = nn.ModuleList(
            ReservoirBlock(width, size, self.neurons, own, wiring, **factory)
            for width, own, wiring in zip(widths, *seeds, strict=True)
        )

    def reset_parameters(self) -> None:
        """Draw all weights again, undoing training and adaptation."""
        for module in self.blocks.modules():
            if hasattr(module, "reset_parameters"):
                module.reset_parameters()  # type: ignore[operator]

    def forward(
        self, inputs: Tensor | PackedSequence, state: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Any, tuple[Tensor, Tensor]]:
        """Return the last layer's outputs, and the state to pass with the next inputs."""
        first: Any = self.blocks[0]
        like = first.fast.leak
        batch = checked_input("inputs", inputs, self.input_size, self.batch_first, like)
        if batch.sequences == 0:
            raise ValueError("inputs: expected at least one sequence, got an empty batch")
        if state is None:
            return self._run(batch, [None] * len(self.blocks))
        sizes = self.hidden_size, self.neurons
        outputs, potentials = checked_state(
            "state", state, len(self.blocks), batch, like, sizes, sizes[0]
        )
        _warn_if_past_is_dropped(outputs, potentials)
        if potentials.shape[-1] != self.neurons:  # made for nn.LSTM
            repeats = -(-self.neurons // (2 * self.hidden_size))
            potentials = torch.cat([potentials, outputs] * repeats, -1)[..., -self.neurons :]
        return self._run(batch, potentials.unbind(0))

    def _run_block(self, k: int, inputs: Tensor, state: Any, steps: Steps) -> tuple[Tensor, Tensor]:
        return self.blocks[k](inputs, state, steps)

    def _extra_entries(self) -> dict[str, Tensor]:
        return {}  # but the version, on which the constants of the blocks depend

    def _adopt(self, entries: dict[str, Tensor]) -> None:
        pass

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, neurons={self.neurons}"


def _warn_if_past_is_dropped(outputs: Tensor, potentials: Tensor) -> None:
    """Only on the CPU, where reading the values keeps nothing waiting."""
    readable = potentials.is_cpu and is_unobserved([outputs, potentials])
    if readable and not potentials.any() and outputs.any():
        check.warn(
            "state: its second part is all zeros, and in EIReservoirRNN that part alone carries "
            "the past; pass both parts as they came, or use EIReservoirLSTM, whose h is state"
        )
