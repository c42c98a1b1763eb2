"""A system's closed loop, in standardised units.

The regressors of step t are [u(t), y(t - 1), (y(t - 1) - y(t - 2)) / step], where `step` is the
deviation of those changes. A readout on the rates and the regressors gives y(t).
"""

import torch
from torch import Tensor

from ..nn.execution._chunks import Runner
from ._reservoirs import bounded, settled

_SETTLING = 200  # steps for which the first regressors are taken to have lasted


def regressors(inputs: Tensor, outputs: Tensor, step: Tensor) -> Tensor:
    """(B, T, F + 2 O), from inputs (B, T, F) and at least the first output (B, W, O).

    They are true up to row W. Later rows are for the closed loop to fill in.
    """
    index = (torch.arange(inputs.shape[1], device=inputs.device) - 1).clamp(0, outputs.shape[1] - 1)
    before = outputs.index_select(1, index)
    return torch.cat([inputs, before, before.diff(dim=1, prepend=before[:, :1]) / step], 2)


def first_state(runner: Runner, rows: Tensor, outputs: int) -> Tensor:
    """The potentials before `rows` (M, B, T, C), as if the system had stood still."""
    first = torch.nn.functional.pad(rows[:, :, :1, :-outputs], (0, outputs))
    return settled(runner, first, _SETTLING)


def last_output(weight: Tensor) -> Tensor:
    """The readout (O, N + C) that just repeats y(t - 1), for others like `weight`."""
    outputs, features = weight.shape[-2:]
    eye = torch.eye(outputs, dtype=weight.dtype, device=weight.device)
    return torch.nn.functional.pad(eye, (features - 2 * outputs, outputs))


def feedback_readout(weight: Tensor, bias: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """From the readouts of y(t), those of the last 2 O regressors of the next step."""
    change = (weight - last_output(weight)) / step.unsqueeze(1)
    return torch.cat([weight, change], 1), torch.cat([bias, bias / step], 1)


def free_run(runner: Runner, rows: Tensor, state: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Outputs (M, B, T, O) under a `feedback_readout`, from a `state` that has had row 0."""
    fed, channels = bias.shape[1], rows.shape[3]
    values = runner.closed_loop(rows, state, weight, bias, list(range(channels - fed, channels)))
    return bounded(values[..., : fed // 2])


def combined(members: Tensor, shares: Tensor, band: Tensor) -> Tensor:
    """The weighted mean over axis 0. No member counts as further than `band` from the median."""
    ordered = members.sort(0).values
    median = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
    return median + torch.tensordot(shares, (members - median).clamp(-band, band), 1)
