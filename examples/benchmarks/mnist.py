"""Permuted sequential MNIST: one pixel a step, 784 steps, and a linear head on the last.

FILE has `train_images`, `train_labels`, `test_images` and `test_labels`. The last 5,000 training
images are for validation, and the test images are scored once, at the end.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torch_eirc import EIReservoirLSTM

BATCH, HELD_OUT = 32, 5000


class Classifier(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm, self.head = EIReservoirLSTM(1, width), nn.Linear(width, 10)

    def forward(self, pixels: Tensor) -> Tensor:
        return self.head(self.lstm(pixels.T.unsqueeze(2))[1][0][0])

    @torch.no_grad()
    def accuracy(self, pixels: Tensor, labels: Tensor) -> float:
        guesses = torch.cat([self(part).argmax(1) for part in pixels.split(BATCH)])
        return 100 * (guesses == labels).double().mean().item()


def load(path: Path, part: str) -> tuple[Tensor, Tensor]:
    with np.load(path) as file:
        pixels, labels = file[f"{part}_images"].reshape(-1, 784), file[f"{part}_labels"]
    pixels = torch.from_numpy(pixels[:, np.random.default_rng(0).permutation(784)]) / 255
    return (pixels - 0.13) / 0.31, torch.from_numpy(labels).long()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--width", type=int, default=256)
    parser.add_argument("--epochs", type=float, default=3)
    parser.add_argument("--rate", type=float, default=1e-2)
    parser.add_argument("--no-test", action="store_true", help="for choosing settings")
    options = parser.parse_args()

    torch.manual_seed(0)
    pixels, labels = load(options.file, "train")
    known, model = len(labels) - HELD_OUT, Classifier(options.width)
    steps = int(options.epochs * known / BATCH)
    order = torch.cat([torch.randperm(known) for _ in range(int(options.epochs) + 1)])
    optimizer = torch.optim.Adam(model.parameters(), options.rate)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer,
        options.rate,
        steps,
        pct_start=0.02,
        anneal_strategy="linear",
        cycle_momentum=False,
    )
    start, right = time.perf_counter(), []
    for step, index in enumerate(order.split(BATCH)[:steps], 1):
        optimizer.zero_grad()
        logits = model(pixels[index])
        nn.functional.cross_entropy(logits, labels[index], label_smoothing=0.05).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        right.append((logits.argmax(1) == labels[index]).double().mean().item())
        if step % 100 == 0:
            minutes, recent = (time.perf_counter() - start) / 60, 100 * np.mean(right[-100:])
            print(f"step {step} of {steps}, {minutes:.1f} min: {recent:.1f}% of recent batches")
    minutes = (time.perf_counter() - start) / 60
    print(f"{minutes:.1f} min of training on {torch.get_num_threads()} threads")
    print(f"Validation: {model.accuracy(pixels[known:], labels[known:]):.2f}%")
    if not options.no_test:
        print(f"Test: {model.accuracy(*load(options.file, 'test')):.2f}%")


if __name__ == "__main__":
    main()
