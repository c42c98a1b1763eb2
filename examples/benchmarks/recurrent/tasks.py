"""The tasks that compare recurrent modules. Lower scores are better."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import vowels
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_eirc import read_series

AIR_COLUMNS = ["PT08.S1(CO)", "PT08.S2(NMHC)", "PT08.S3(NOx)", "PT08.S4(NO2)", "PT08.S5(O3)"]
AIR_COLUMNS += ["T", "RH"]
SYMBOLS = 8  # in the generated tasks on symbols, beside a marker or a blank
UNSCORED = -100  # the label that `cross_entropy` ignores


class Samples(NamedTuple):
    inputs: Tensor  # (B, T, F), or (B, T) symbols
    targets: Tensor  # for the last step, or (B, T) labels for each
    lengths: Tensor

    def select(self, index: Tensor) -> "Samples":
        return Samples(*(part[index] for part in self))


@dataclass
class Task:
    kind: str  # "classes" (error rate), "values" (squared error) or "text" (bits per character)
    outputs: int
    train: Samples
    validation: Samples
    test: Samples
    steps: int  # the most batches to train on
    every: int  # batches between validations
    symbols: int = 0  # if the inputs are symbols, which go through an embedding


def _samples(inputs, targets, lengths=None) -> Samples:
    inputs, targets = torch.as_tensor(inputs), torch.as_tensor(targets)
    full = torch.full((len(inputs),), inputs.shape[1])
    return Samples(inputs, targets, full if lengths is None else lengths)


def _shuffled(count: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(0).permutation(count))


def _classes(known: Samples, test: Samples, steps: int, every: int) -> Task:
    """Hold out every fourth sequence of each class, and standardise by the rest."""
    order = _shuffled(len(known.inputs))
    order = order[known.targets[order].argsort(stable=True)]
    held = torch.arange(len(order)) % 4 == 0
    train, validation = known.select(order[~held]), known.select(order[held])
    live = train.inputs[torch.arange(train.inputs.shape[1]) < train.lengths[:, None]]
    splits = [
        part._replace(inputs=(part.inputs - live.mean(0)) / live.std(0))
        for part in (train, validation, test)
    ]
    return Task("classes", int(known.targets.max()) + 1, *splits, steps, every)


def digits(permuted: bool) -> Task:
    from sklearn.datasets import load_digits

    pixels, labels = load_digits(return_X_y=True)
    pixels = torch.tensor(pixels, dtype=torch.float32)[:, _shuffled(64) if permuted else slice(64)]
    everything, order = _samples(pixels[..., None], labels), _shuffled(len(labels))
    return _classes(everything.select(order[400:]), everything.select(order[:400]), 2000, 25)


def adding(length: int, steps: int) -> Task:
    """Sum the two marked values, one in each half. No training sequence is seen twice."""
    generator = torch.Generator().manual_seed(0)

    def draw(count: int) -> Samples:
        values, marks = torch.rand(count, length, generator=generator), torch.zeros(count, length)
        places = torch.randint(length // 2, (count, 2), generator=generator)
        marks.scatter_(1, places + torch.tensor([0, length // 2]), 1.0)
        return _samples(torch.stack([values, marks], 2), (values * marks).sum(1, keepdim=True))

    return Task("values", 1, draw(32 * steps), draw(128), draw(1000), steps, 25)


def _generated(draw: Callable, classes: int, steps: int, symbols: int = 0) -> Task:
    """No training sequence is seen twice."""
    generator = torch.Generator().manual_seed(0)
    splits = (_samples(*draw(count, generator)) for count in (32 * steps, 256, 2000))
    return Task("classes", classes, *splits, steps, 50, symbols)


def marker_recall(length: int = 50) -> Task:
    """Name the symbol after the latest marker. Markers come first, and at one step in ten."""

    def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        symbols = torch.randint(SYMBOLS, (count, length), generator=generator)
        marked = torch.rand(count, length, generator=generator) < 0.1
        marked[:, 0], marked[:, -1] = True, False
        latest = (marked * torch.arange(length)).argmax(1, keepdim=True)
        inputs = one_hot(symbols.masked_fill(marked, SYMBOLS), SYMBOLS + 1)
        return inputs.float(), symbols.gather(1, latest + 1)[:, 0]

    return _generated(draw, SYMBOLS, 1000)


def selective_copying(length: int = 44, copied: int = 4) -> Task:
    """A few symbols are scattered among blanks. Repeat them in order at the closing prompts."""

    def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        symbols = torch.randint(SYMBOLS, (count, copied), generator=generator)
        places = torch.rand(count, length, generator=generator).argsort(1)[:, :copied]
        scattered = torch.full((count, length), SYMBOLS).scatter(1, places.sort(1).values, symbols)
        inputs = pad(scattered, (0, copied), value=SYMBOLS + 1)
        return inputs, pad(symbols, (length, 0), value=UNSCORED)

    return _generated(draw, SYMBOLS, 2000, SYMBOLS + 2)


def parity(length: int = 48) -> Task:
    """Say at each step whether the ones so far are odd in number."""

    def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        bits = torch.randint(2, (count, length), generator=generator)
        return 2.0 * bits[..., None] - 1, bits.cumsum(1) % 2

    return _generated(draw, 2, 1000)


def japanese_vowels(folder: Path) -> Task:
    known, test = (Samples(*vowels.load(folder / name)) for name in ("ae.train", "ae.test"))
    return _classes(known, test, 600, 10)


def archived(path: Path) -> Task:
    """A set of the UCR or UEA archive, on its own split."""
    with np.load(path) as file:
        classes = np.unique(file["train_labels"])
        known, test = (
            _samples(np.atleast_3d(file[part]), classes.searchsorted(file[f"{part}_labels"]))
            for part in ("train", "test")
        )
    return _classes(known, test, 600, 10)


def air_quality(folder: Path) -> Task:
    """Seven hourly channels, 96 steps to the next 24, split 70 / 15 / 15 in time."""
    with warnings.catch_warnings(action="ignore"):  # of the gaps, which are bridged here
        frame = read_series(folder / "AirQualityUCI.csv", AIR_COLUMNS, missing=-200)
    series = torch.tensor(frame.interpolate().to_numpy(), dtype=torch.float32)
    first, second = int(0.7 * len(series)), int(0.85 * len(series))
    series = (series - series[:first].mean(0)) / series[:first].std(0)

    def windows(part: Tensor, stride: int) -> Samples:
        spans = part.unfold(0, 96 + 24, stride).mT
        return _samples(spans[:, :96], spans[:, 96:].flatten(1))

    splits = (series[:first], 1), (series[first - 96 : second], 7), (series[second - 96 :], 1)
    return Task("values", 24 * 7, *(windows(*split) for split in splits), 800, 10)


def text(path: Path, stride: int, every: int) -> Task:
    """The next character, in windows of 64. Blocks of 1,024 are dealt 80 / 10 / 10."""
    alphabet, codes = np.unique(list(path.read_text("utf-8")), return_inverse=True)
    blocks = torch.from_numpy(codes).unfold(0, 1025, 1024)
    blocks, tenth = blocks[_shuffled(len(blocks))], round(len(blocks) / 10)

    def windows(part: Tensor, stride: int) -> Samples:
        spans = part.unfold(1, 65, stride).flatten(0, 1)
        return _samples(spans[:, :-1], spans[:, 1:])

    train, test = windows(blocks[2 * tenth :], stride), windows(blocks[tenth : 2 * tenth], 64)
    validation = windows(blocks[: min(tenth, 24)], 64)  # it is scored often, so keep it short
    return Task("text", len(alphabet), train, validation, test, 2000, every, len(alphabet))


# Each takes the data's folder and a text file. Of the UCR sets at hand, these two have the most
# values to train on.
TASKS = {
    "digits": lambda data, words: digits(permuted=False),
    "permuted-digits": lambda data, words: digits(permuted=True),
    "adding-50": lambda data, words: adding(50, 2000),
    "adding-400": lambda data, words: adding(400, 1000),
    "marker-recall": lambda data, words: marker_recall(),
    "selective-copying": lambda data, words: selective_copying(),
    "parity": lambda data, words: parity(),
    "vowels": lambda data, words: japanese_vowels(data),
    "PowerCons": lambda data, words: archived(data / "ucr/PowerCons.npz"),
    "Trace": lambda data, words: archived(data / "ucr/Trace.npz"),
    "Epilepsy": lambda data, words: archived(data / "uea/Epilepsy.npz"),
    "NATOPS": lambda data, words: archived(data / "uea/NATOPS.npz"),
    "air-quality": lambda data, words: air_quality(data),
    "text": lambda data, words: text(words, 1, 25),
    "Shakespeare": lambda data, words: text(data / "shakespeare.txt", 8, 100),
}
GENERATED = list(TASKS)[:7]  # these need no files
