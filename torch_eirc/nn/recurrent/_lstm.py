"""Replacements for `nn.LSTM` and `nn.LSTMCell`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ... import _checks as check
from ..._runtime._torch import seed_from_torch
from ...functional.recurrent._lstm import initial_weights, lstm_block
from ...functional.recurrent._steps import Steps
from ...kernels import _ops as ops
from ...kernels.recurrent import _lstm as kernel
from ..layer._layer import check_dtype
from ..state._buffers import working_dtype
from ._stack import Recurrent, RecurrentStack, checked_input, checked_pair, checked_state

_NAMES = "weight_ih", "weight_hh", "bias_ih", "bias_hh"  # in `nn.LSTM`'s order


class _LSTMBlocks(Recurrent):
    """Blocks whose parameters are named as `nn.LSTM`'s, and are all that a `state_dict` holds.

    Programs average, perturb and pair up its entries, so the format version is in its metadata.
    """

    _version = 1
    bias: bool
    backend: str

    def _sizes(self) -> dict[str, tuple[int, int, int]]:
        """Each block's inputs, neurons and outputs, by the suffix of its parameters."""
        raise NotImplementedError

    def _add_parameters(self, bias: bool, backend: str, device: Any, dtype: Any) -> None:
        ops.is_fused(backend, torch.device("cpu"))  # which refuses an unknown name
        self.bias, self.backend = bool(bias), backend
        self._version = type(self)._version  # so that a pickle has it too
        factory: dict[str, Any] = {"device": device, "dtype": check.float_dtype(dtype)}
        for suffix, sizes in self._sizes().items():
            shapes = [lstm_block(*sizes).weight_shapes[k] for k in (0, 3, 1, 4)]
            for name, shape in zip(_NAMES, shapes, strict=True):
                wanted = self.bias or len(shape) == 2
                parameter = nn.Parameter(torch.empty(shape, **factory)) if wanted else None
                self.register_parameter(name + suffix, parameter)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw the weights again, undoing training."""
        generator = np.random.default_rng(seed_from_torch() if self.seed is None else self.seed)
        for suffix, sizes in self._sizes().items():
            weights = initial_weights(lstm_block(*sizes), generator)
            for name, values in zip(_NAMES[:2], weights, strict=True):
                weight = getattr(self, name + suffix)
                weight.copy_(torch.from_numpy(values).to(weight.dtype).to(weight.device))
            for name in _NAMES[2:] if self.bias else ():
                getattr(self, name + suffix).zero_()

    def _run_named(self, suffix: str, steps: Steps, *data: Tensor) -> tuple[Tensor, Tensor]:
        """Parameters are read at each call, so that pruning and weight dropout can replace them."""
        weight_ih, weight_hh, bias_ih, bias_hh = [getattr(self, name + suffix) for name in _NAMES]
        tensors: Sequence[Any] = *data, weight_ih, bias_ih, weight_hh, bias_hh
        dtype, working = weight_ih.dtype, working_dtype(weight_ih.dtype)
        if dtype == working == data[0].dtype == data[1].dtype == data[2].dtype:
            return kernel.run(self.backend, steps, *tensors)
        tensors = [tensor if tensor is None else tensor.to(working) for tensor in tensors]
        outputs, c = kernel.run(self.backend, steps, *tensors)
        return outputs.to(dtype), c.to(dtype)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:  # type: ignore[override]
        try:
            check.check_version("it", metadata.get("version", 1), type(self)._version)
        except ValueError as error:
            rest[-1].append(f"cannot load the {type(self).__name__} state: {error}")
        else:
            super()._load_from_state_dict(state, prefix, metadata, *rest)


class EIReservoirLSTM(RecurrentStack, _LSTMBlocks):
    r"""A replacement for `nn.LSTM`, with the same arguments, attributes and shapes.

    In each layer and direction, `c` is a fixed reservoir under Dale's law: oscillating
    excitatory-inhibitory pairs, delay lines and single neurons. `h` is a row of output neurons.
    Both are under shunting inhibition :math:`z`, which sets how much each neuron forgets:

    .. math::
        u, z_c = \text{GLU}(W_{ih} x), \quad
        c' = (1 - z_c) \, \text{memory}(c) + z_c \, \text{input}(c, u), \\
        y, z_h = \text{GLU}(W_{hh} \, \text{rate}(c')), \quad
        h' = (1 - z_h) \, h + z_h \, \text{RMSNorm}(u + y).

    The wiring depends on the sizes alone, so the parameters are the whole model. They have
    `nn.LSTM`'s names, but other shapes, so its saved weights do not load.

    Args:
        input_size: Input channels F.
        hidden_size: Reservoir neurons H in each layer and direction, and as many outputs.
        num_layers: Layers L, each of which reads the outputs of the one before.
        bias: Whether the two maps have a trainable bias.
        batch_first: Whether batches are (B, T, F) rather than (T, B, F). States are unaffected.
        dropout: The dropout on the outputs of every layer but the last.
        bidirectional: Whether each layer also runs backward, which makes D = 2 directions.
        proj_size: If above 0, the outputs P of each direction, in place of P = H.
        seed: Fixes the first weights, on any device and dtype. `None` follows `torch.manual_seed`.
        backend: "numba" (fused, CPU), "triton" (fused, GPU), "torch" (any device), or "auto" for
            the best.

    Shapes:
        input (T, B, F), (T, F) or packed gives output (T, B, D P), (T, D P) or packed. The state is
        `(h, c)`, of (L D, B, P) and (L D, B, H), without B for one sequence. `None` is zeros.

    Example:
        >>> lstm = EIReservoirLSTM(3, 16, num_layers=2, batch_first=True)
        >>> output, (h_n, c_n) = lstm(torch.randn(4, 50, 3))
        >>> output.shape, h_n.shape, c_n.shape
        (torch.Size([4, 50, 16]), torch.Size([2, 4, 16]), torch.Size([2, 4, 16]))
    """

    mode = "LSTM"

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        num_layers: int = 1,
        bias: bool = True,
        batch_first: bool = False,
        dropout: float = 0.0,
        bidirectional: bool = False,
        proj_size: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        seed: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(
            input_size, hidden_size, num_layers, batch_first, dropout, bidirectional, seed
        )
        self.proj_size = check.whole_number("proj_size", proj_size, 0)
        if self.proj_size >= self.hidden_size:
            raise ValueError(
                f"proj_size: expected less than hidden_size, {hidden_size}, got {proj_size}"
            )
        self._add_parameters(bias, backend, device, dtype)

    def _sizes(self) -> dict[str, tuple[int, int, int]]:
        outputs = self.proj_size or self.hidden_size
        widths = enumerate(self._input_sizes(outputs))
        return {self._suffix(k): (width, self.hidden_size, outputs) for k, width in widths}

    def _suffix(self, k: int) -> str:
        return f"_l{k // 2}{'_reverse' * (k % 2)}" if self.bidirectional else f"_l{k}"

    @property
    def all_weights(self) -> list[list[Tensor]]:
        """The parameters of each layer and direction."""
        return [[getattr(self, name) for name in names] for names in self._all_weights]

    @property
    def _all_weights(self) -> list[list[str]]:
        """Their names, under the name by which many initialisers ask `nn.LSTM` for them."""
        names = _NAMES if self.bias else _NAMES[:2]
        return [[name + suffix for name in names] for suffix in self._sizes()]

    def forward(
        self, input: Tensor | PackedSequence, hx: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Any, tuple[Tensor, Tensor]]:
        """Return the last layer's outputs, and the state to pass with the next input."""
        like: Any = self.weight_ih_l0
        batch = checked_input("input", input, self.input_size, self.batch_first, like)
        blocks = self.num_layers * (1 + self.bidirectional)
        sizes = self.proj_size or self.hidden_size, self.hidden_size
        if hx is None:
            rest = (
                like.new_zeros(batch.sequences, sizes[0]),
                like.new_zeros(batch.sequences, sizes[1]),
            )
            return self._run(batch, [rest] * blocks)
        h, c = checked_state("hx", hx, blocks, batch, like, sizes)
        return self._run(batch, list(zip(h.unbind(0), c.unbind(0), strict=True)))

    def _run_block(self, k: int, inputs: Tensor, state: Any, steps: Steps) -> tuple[Tensor, Tensor]:
        return self._run_named(self._suffix(k), steps, inputs, *state)


class EIReservoirLSTMCell(_LSTMBlocks):
    """A replacement for `nn.LSTMCell`: one step of one layer of `EIReservoirLSTM`.

    Args:
        input_size: Input channels F.
        hidden_size: Reservoir neurons H, and as many outputs.
        bias: Whether the two maps have a trainable bias.
        seed: Fixes the first weights, on any device and dtype. `None` follows `torch.manual_seed`.
        backend: As for `EIReservoirLSTM`.

    Shapes:
        input (B, F) or (F,) and the state `(h, c)`, each (B, H) or (H,), give the next state.
        `None` is zeros.

    Example:
        >>> cell = EIReservoirLSTMCell(3, 16)
        >>> h, c = cell(torch.randn(4, 3))
        >>> h, c = cell(torch.randn(4, 3), (h, c))
        >>> h.shape, c.shape
        (torch.Size([4, 16]), torch.Size([4, 16]))
    """

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        seed: int | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__(input_size, hidden_size, seed)
        self._add_parameters(bias, backend, device, dtype)

    def _sizes(self) -> dict[str, tuple[int, int, int]]:
        return {"": (self.input_size, self.hidden_size, self.hidden_size)}

    def forward(
        self, input: Tensor, hx: tuple[Tensor, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the state after this input. Its `h` is the output."""
        like: Any = self.weight_ih
        check_dtype("input", input, like)
        check.check_device("input", input, like.device)
        if input.dim() not in (1, 2) or input.shape[-1] != self.input_size:
            raise ValueError(
                f"input: expected shape (B, {self.input_size}) or ({self.input_size},), got "
                f"{tuple(input.shape)}; for whole sequences use EIReservoirLSTM"
            )
        lead, size = tuple(input.shape[:-1]), self.hidden_size
        if hx is None:
            h = c = like.new_zeros(*lead, size)
        else:
            h, c = checked_pair("hx", hx, lead, like, (size, size))
        if not lead:
            input, h, c = input.unsqueeze(0), h.unsqueeze(0), c.unsqueeze(0)
        h, c = self._run_named("", Steps(None, False), input.unsqueeze(0), h, c)
        # Not a view, which `h.detach_()` would refuse.
        return (h.squeeze(0).clone(), c) if lead else (h.view(size), c.squeeze(0))
