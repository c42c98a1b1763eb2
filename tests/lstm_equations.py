"""`EIReservoirLSTM` in plain NumPy with dense matrices, and small instances to test."""

import numpy as np
import torch

from torch_eirc import EIReservoirLSTM
from torch_eirc.functional.recurrent._lstm import lstm_block


def small(*sizes, **options):
    """In float64, with biases, which start at 0 and so would hide a mistake."""
    options = {"batch_first": True, "seed": 0, "dtype": torch.float64} | options
    lstm, generator = EIReservoirLSTM(*sizes or (3, 9), **options), torch.Generator().manual_seed(0)
    for parameter in lstm.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator).to(parameter)
    return lstm


def sigmoid(x):
    return 1 / (1 + np.exp(-x))


def glu(x, weight, bias, size, gates, multiplier):
    """The outputs and the shunts' logits."""
    product = multiplier * (weight @ x + 0.7 * bias)
    values, opening, logits = (
        product[:size],
        2 * product[size:][:gates],
        2 * product[size + gates :],
    )
    return values * np.resize(sigmoid(opening), size), logits


def block_by_hand(inputs, h, c, weight_ih, weight_hh, bias_ih=0, bias_hh=0):
    size, outputs = len(c), []
    entry, exit = lstm_block(inputs.shape[1], size, len(h)).stages
    motifs = entry.motifs
    loops = np.diag(motifs.from_previous[1:], -1) + np.diag(motifs.from_next[:-1], 1)
    lines, in_pair = np.diag(motifs.feedforward[1:], -1), loops.any(1)
    for x in inputs:
        u, logits = glu(x, weight_ih, bias_ih, size, -(-size // 4), (size / len(x)) ** 0.25)
        z, rate = sigmoid(logits + entry.shunt_bias)[motifs.shunt], 16 * np.tanh(c / 16)
        received = np.where(in_pair, np.sqrt(z), z) * (lines @ rate + motifs.input_weight * u)
        c = (1 - z) * (motifs.leak * c + loops @ rate) + received
        y, logits = glu(16 * np.tanh(c / 16), weight_hh, bias_hh, len(h), -(-len(h) // 2), 1)
        y, z = y + u[: len(h)], sigmoid(logits + exit.shunt_bias)
        candidate = np.clip(4 / np.sqrt(len(h)), 0.5, 1) * y / np.sqrt(np.mean(y**2) + 0.3)
        h = (1 - z) * h + z * candidate
        outputs.append(h)
    return np.array(outputs), c


def by_hand(lstm, x, h, c):
    """The output, h_n and c_n of one sequence."""
    x, h_n, c_n = x.numpy(), [], []
    blocks = iter(zip(h.numpy(), c.numpy(), lstm.all_weights, strict=True))
    for _ in range(lstm.num_layers):
        outputs = []
        for step in (1, -1)[: 1 + lstm.bidirectional]:
            *state, weights = next(blocks)
            y, last = block_by_hand(x[::step], *state, *(w.detach().numpy() for w in weights))
            outputs.append(y[::step])
            h_n.append(y[-1])
            c_n.append(last)
        x = np.hstack(outputs)
    return x, np.array(h_n), np.array(c_n)


def gradients(lstm, inputs, call=None):
    """The results, and the gradients to the inputs, a first state and the parameters."""
    inputs, generator = inputs.detach().requires_grad_(), torch.Generator().manual_seed(1)
    lead = lstm.num_layers * (1 + lstm.bidirectional), inputs.shape[0 if lstm.batch_first else 1]
    sizes = lstm.proj_size or lstm.hidden_size, lstm.hidden_size
    hx = tuple(
        torch.randn(*lead, n, generator=generator).to(inputs).requires_grad_() for n in sizes
    )
    output, state = (lstm if call is None else call)(inputs, hx)
    results = [output if isinstance(output, torch.Tensor) else output.data, *state]
    loss = sum(result.sin().sum() for result in results)
    grads = torch.autograd.grad(loss, [inputs, *hx, *lstm.parameters()])
    return torch.cat([tensor.detach().flatten() for tensor in (*results, *grads)])
