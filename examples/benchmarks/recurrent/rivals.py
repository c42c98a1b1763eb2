"""LRU and minGRU, written from their papers. Each is called like `nn.LSTM`, batch first.

Both are made to be stacked, since one layer has no nonlinearity along time. So each gets two
residual blocks behind a linear encoder, which is about as many parameters as one `nn.LSTM` layer.

LRU: Orvieto and others, "Resurrecting Recurrent Neural Networks for Long Sequences", 2023.
minGRU: Feng and others, "Were RNNs All We Needed?", 2024.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, pad

BLOCKS = 2


class LinearScan(torch.autograd.Function):
    """h[t] = decay[t] h[t - 1] + drive[t], time first. On a CPU a loop beats a parallel scan."""

    @staticmethod
    def forward(ctx, decay: Tensor, drive: Tensor) -> Tensor:
        states = drive.clone(memory_format=torch.contiguous_format)
        rows = states.unbind()
        for now, factor, before in zip(rows[1:], decay[1:].unbind(), rows[:-1], strict=True):
            now.addcmul_(factor, before)
        ctx.save_for_backward(decay, states)
        return states

    @staticmethod
    def backward(ctx, grad: Tensor) -> tuple[Tensor, Tensor]:
        decay, states = ctx.saved_tensors
        total = grad.clone(memory_format=torch.contiguous_format)
        rows, factors = total.unbind(), decay.conj().resolve_conj().unbind()
        for t in range(len(rows) - 1, 0, -1):
            rows[t - 1].addcmul_(factors[t], rows[t])
        decay_grad = torch.zeros_like(total)
        torch.mul(total[1:], states[:-1].conj(), out=decay_grad[1:])
        return decay_grad, total


class LRUBlock(nn.Module):
    """A complex diagonal recurrence, then GELU and a gate. Eigenvalues start on a ring."""

    def __init__(self, width: int, long_memory: bool) -> None:
        super().__init__()
        states = width // 2
        inner, outer = (0.9, 0.999) if long_memory else (0.0, 0.99)
        squared = torch.empty(states).uniform_(inner**2, outer**2)
        self.log_rate = nn.Parameter((-0.5 * squared.log()).log())
        self.log_phase = nn.Parameter((2 * math.pi * torch.rand(states)).log())
        self.log_gain = nn.Parameter(0.5 * (1 - squared).log())
        self.write = nn.Parameter(torch.randn(width, 2 * states) / math.sqrt(2 * width))
        self.read = nn.Parameter(torch.randn(2 * states, width) / math.sqrt(states))
        self.skip = nn.Parameter(torch.randn(width))
        self.gate = nn.Linear(width, width)

    def forward(self, inputs: Tensor) -> Tensor:
        eigenvalues = torch.complex(-self.log_rate.exp(), self.log_phase.exp()).exp()
        drive = inputs @ (self.write * self.log_gain.exp().repeat_interleave(2))
        drive = torch.view_as_complex(drive.unflatten(2, (-1, 2)))
        states = LinearScan.apply(eigenvalues.expand(len(inputs), 1, -1), drive)
        outputs = gelu(torch.view_as_real(states).flatten(2) @ self.read + self.skip * inputs)
        return outputs * self.gate(outputs).sigmoid()


class MinGRUBlock(nn.Module):
    """A causal convolution over four steps, the minGRU, and a linear map."""

    def __init__(self, width: int, long_memory: bool) -> None:
        super().__init__()
        self.taps = nn.Parameter(torch.empty(4, width).uniform_(-0.5, 0.5))
        self.gate, self.candidate, self.out = (nn.Linear(width, width) for _ in range(3))
        if long_memory:  # time constants of 1 to 400 steps
            nn.init.uniform_(self.gate.bias, -6, 0)

    def forward(self, inputs: Tensor) -> Tensor:
        padded = pad(inputs, (0, 0, 0, 0, 3, 0))
        mixed = sum(tap * padded[k : k + len(inputs)] for k, tap in enumerate(self.taps))
        update = self.gate(mixed).sigmoid()
        return self.out(LinearScan.apply(1 - update, update * self.candidate(mixed)))


class _Stack(nn.Module):
    block: type[nn.Module]

    def __init__(
        self, input_size: int, width: int, batch_first: bool = True, long_memory: bool = True
    ) -> None:
        super().__init__()
        self.encoder = nn.Linear(input_size, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(BLOCKS))
        self.blocks = nn.ModuleList(self.block(width, long_memory) for _ in range(BLOCKS))

    def forward(self, inputs: Tensor) -> tuple[Tensor, None]:
        values = self.encoder(inputs.transpose(0, 1))
        for norm, block in zip(self.norms, self.blocks, strict=True):
            values = values + block(norm(values))
        return values.transpose(0, 1), None


class LRU(_Stack):
    block = LRUBlock


class MinGRU(_Stack):
    block = MinGRUBlock
