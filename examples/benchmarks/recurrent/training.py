"""One model and one way to train it, whichever recurrent class is inside."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from recurrent.tasks import UNSCORED, Samples, Task

BATCH = 32
PATIENCE = 0.4  # of a task's steps without a better validation score, after which training stops
SOLVED = 1e-3  # it also stops at this cross-entropy on the validation data

Recurrent = Callable[..., nn.Module]


class Model(nn.Module):
    """A recurrent layer and a linear head: on each step that has a target."""

    def __init__(self, recurrent: Recurrent, task: Task, width: int) -> None:
        super().__init__()
        self.kind = task.kind
        self.embed = nn.Embedding(task.symbols, width) if task.symbols else nn.Identity()
        channels = width if task.symbols else task.train.inputs.shape[2]
        self.rnn = recurrent(channels, width, batch_first=True)
        self.head = nn.Linear(width, task.outputs)

    def forward(self, batch: Samples) -> Tensor:
        outputs, _ = self.rnn(self.embed(batch.inputs))
        if self.kind == "values" or batch.targets.dim() == 1:
            outputs = outputs[torch.arange(len(outputs)), batch.lengths - 1]
        return self.head(outputs)

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        if self.kind == "values":
            return mse_loss(outputs, targets)
        return cross_entropy(outputs.flatten(0, -2), targets.flatten())

    @torch.no_grad()
    def score(self, samples: Samples) -> tuple[float, float]:
        """The task's score, and the loss to break ties."""
        self.eval()
        parts = torch.arange(len(samples.inputs)).split(BATCH)
        outputs = torch.cat([self(samples.select(part)) for part in parts])
        self.train()
        loss = self.loss(outputs, samples.targets).nan_to_num(math.inf).item()
        if self.kind == "classes":
            wrong = (outputs.argmax(-1) != samples.targets)[samples.targets != UNSCORED]
            return 100 * wrong.double().mean().item(), loss
        return loss / math.log(2) if self.kind == "text" else loss, loss


def training_steps(model: Model, task: Task, rate: float, seed: int) -> Iterator[int]:
    """Take a step of Adam for each number yielded. A seed gives all models the same batches."""
    optimizer = torch.optim.Adam(model.parameters(), rate)
    generator, step = torch.Generator().manual_seed(seed), 0
    while True:
        order = torch.randperm(len(task.train.inputs), generator=generator)
        for index in order[: len(order) // BATCH * BATCH or None].split(BATCH):
            batch = task.train.select(index)
            optimizer.zero_grad()
            model.loss(model(batch), batch.targets).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            yield (step := step + 1)


def train(recurrent: Recurrent, task: Task, width: int, rate: float, seed: int) -> tuple:
    """The model as it was at its best on the validation data, and all its scores there."""
    torch.manual_seed(seed)
    model, curve = Model(recurrent, task, width), []
    best, best_step, kept = (math.inf, math.inf), 0, copy.deepcopy(model.state_dict())
    for step in training_steps(model, task, rate, seed):
        if step % task.every == 0:
            score = model.score(task.validation)
            curve.append((step, *score))
            if score < best:
                best, best_step, kept = score, step, copy.deepcopy(model.state_dict())
        solved = task.kind == "classes" and best[1] < SOLVED
        if solved or step == task.steps or step - best_step >= PATIENCE * task.steps:
            break
    model.load_state_dict(kept)
    return model, curve
