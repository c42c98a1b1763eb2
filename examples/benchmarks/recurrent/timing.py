"""The time of a training step. The models take turns, so that a drift in speed hits all alike."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import nn

from recurrent.training import BATCH, Recurrent

STEPS, CLASSES = 64, 10
# Input channels (0 is the width), the steps with a loss, the steps a call, and the sequences.
CASES = {
    "1 input, loss at the last step": (1, 1, STEPS, BATCH),
    "1 input, loss at every step": (1, STEPS, STEPS, BATCH),
    "H inputs, loss at the last step": (0, 1, STEPS, BATCH),
    "H inputs, loss at every step": (0, STEPS, STEPS, BATCH),
    "H inputs, one step a call": (0, STEPS, 1, BATCH),
    "The same for one sequence": (0, STEPS, 1, 1),
}


def _training_step(kind: Recurrent, width: int, case: tuple[int, ...]) -> Callable[[], None]:
    channels, scored, chunk, sequences = case
    rnn, head = kind(channels or width, width, batch_first=True), nn.Linear(width, CLASSES)
    parameters = [*rnn.parameters(), *head.parameters()]
    optimizer = torch.optim.Adam(parameters, 1e-4)
    # Wide inputs come from another layer, which wants their gradient.
    inputs = torch.randn(sequences, STEPS, channels or width, requires_grad=not channels)
    labels = torch.randint(CLASSES, (sequences * scored,))

    def step() -> None:
        optimizer.zero_grad()
        inputs.grad, state, pieces = None, None, []
        for piece in inputs.split(chunk, 1) if chunk < STEPS else [inputs]:
            outputs, state = rnn(piece, state)
            pieces.append(outputs)
        outputs = torch.cat(pieces, 1) if chunk < STEPS else outputs
        logits = head(outputs if scored == STEPS else outputs[:, -scored:])
        nn.functional.cross_entropy(logits.flatten(0, 1), labels).backward()
        nn.utils.clip_grad_norm_(parameters, 1.0)
        optimizer.step()

    return step


def step_seconds(models: dict[str, Recurrent], width: int, case: str, threads: int) -> dict:
    """Each model's median time for a whole step of Adam."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    build = partial(_training_step, width=width, case=CASES[case])
    steps, times = {name: build(kind) for name, kind in models.items()}, {m: [] for m in models}
    turns, calls = (3, 3) if CASES[case][2] < STEPS else (5, 5)
    for _ in range(turns):
        for name, step in steps.items():
            for k in range(calls):
                start = time.perf_counter()
                step()
                if k:  # by now the caches and the threads are this model's
                    times[name].append(time.perf_counter() - start)
    torch.set_num_threads(before)
    return {name: float(np.median(values)) for name, values in times.items()}
