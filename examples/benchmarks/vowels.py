"""Japanese Vowels: reservoir plus ridge, a hybrid model and an nn.GRU, on accuracy and time.

    python examples/benchmarks/vowels.py --data DIR --search   # cross-validate; ae.train only
    python examples/benchmarks/vowels.py --data DIR            # train and test with CHOSEN

DIR holds ae.train and ae.test (Kudo, Toyama and Shimbo, 1999): nine speakers say one pair of
vowels, in 7 to 29 frames of 12 cepstral coefficients.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from torch_eirc import EIReservoirLayer, ReservoirClassifier, RidgeReadout, pool_rates

CHANNELS, SPEAKERS, NEURONS = 12, 9, 500
UTTERANCES = {"ae.train": [30] * 9, "ae.test": [31, 35, 88, 44, 29, 24, 40, 50, 29]}
GRU_SIZE = 32  # 4,713 trained weights, beside the ridge readout's 4,509 and the hybrid's 4,665

GRIDS = {
    "ridge": {
        "pooling": ["mean", "last"],
        "target_rate": [0.5, "heterogeneous"],
        "input_spread": [0.03, 0.06, 0.12],
        "spectral_radius": [0.3, 0.5, 0.9],
        "ridge": [1e-4, 3e-4, 1e-3, 3e-3, 1e-2],
    },
    "hybrid": {"input_spread": [0.3, 1.0], "learning_rate": [1e-2, 3e-2], "epochs": [15, 40]},
    "gru": {"pooling": ["mean", "last"], "learning_rate": [3e-3, 1e-2, 3e-2], "epochs": [15, 40]},
}
# The first line that --search printed for each model; a tie goes to the earlier in the grid.
CHOSEN = {
    "ridge": {
        "pooling": "mean",
        "target_rate": "heterogeneous",
        "input_spread": 0.06,
        "spectral_radius": 0.5,
        "ridge": 3e-3,
    },
    "hybrid": {"input_spread": 0.3, "learning_rate": 3e-2, "epochs": 40},
    "gru": {"pooling": "mean", "learning_rate": 3e-2, "epochs": 15},
}


def load(path):
    """Return padded utterances, speakers and lengths. A row of ones ends each utterance."""
    rows = torch.tensor(np.loadtxt(path), dtype=torch.float32)
    ends = (rows == 1).all(1).nonzero()[:, 0] + 1
    utterances = [part[:-1] for part in rows.tensor_split(ends)[:-1]]
    labels = torch.arange(SPEAKERS).repeat_interleave(torch.tensor(UTTERANCES[path.name]))
    if len(utterances) != len(labels):
        raise SystemExit(f"{path}: expected {len(labels)} utterances, found {len(utterances)}")
    return pad_sequence(utterances, True), labels, torch.tensor([len(u) for u in utterances])


def fit_ridge(inputs, labels, lengths, *, pooling, spectral_radius, ridge, **settings):
    layer = EIReservoirLayer(CHANNELS, NEURONS, input_fraction=1.0, **settings)
    layer.design(0.0, spectral_radius)
    model = ReservoirClassifier(layer, RidgeReadout(NEURONS, SPEAKERS, ridge), pooling)
    return model.fit(inputs, labels, lengths)


class Hybrid(nn.Module):
    """A trainable encoder, a reservoir that adapts as it goes, and a trainable head."""

    def __init__(self, input_spread):
        super().__init__()
        self.encoder = nn.Linear(CHANNELS, CHANNELS)
        self.reservoir = EIReservoirLayer(
            CHANNELS, NEURONS, input_fraction=1.0, input_spread=input_spread
        )
        self.reservoir.register_adaptation_hook()
        self.head = nn.Linear(NEURONS, SPEAKERS)

    def forward(self, inputs, lengths):
        # Packed, so that the padding does not reach the adaptation.
        packed = nn.utils.rnn.pack_padded_sequence(self.encoder(inputs), lengths, True, False)
        rates, _ = self.reservoir(packed)
        return self.head(pool_rates(rates) - self.reservoir.target_rate)


class Recurrent(nn.Module):
    def __init__(self, pooling):
        super().__init__()
        self.gru = nn.GRU(CHANNELS, GRU_SIZE, batch_first=True)
        self.head, self.pooling = nn.Linear(GRU_SIZE, SPEAKERS), pooling

    def forward(self, inputs, lengths):
        states, _ = self.gru(inputs[:, : lengths.max()])
        return self.head(pool_rates(states, self.pooling, lengths))


def by_backpropagation(kind):
    def fit(inputs, labels, lengths, *, learning_rate, epochs, **settings):
        model = kind(**settings)
        optimizer = torch.optim.Adam(model.parameters(), learning_rate)
        for _ in range(epochs):
            for rows in torch.randperm(len(labels)).split(30):
                scores = model(inputs[rows], lengths[rows])
                optimizer.zero_grad()
                nn.functional.cross_entropy(scores, labels[rows], label_smoothing=0.1).backward()
                optimizer.step()
        return model

    return fit


FITS = {
    "ridge": fit_ridge,
    "hybrid": by_backpropagation(Hybrid),
    "gru": by_backpropagation(Recurrent),
}


def trial(name, settings, train, test, seed):
    """Return the accuracy on `test` and the seconds to train."""
    frames = train[0][torch.arange(train[0].shape[1]) < train[2][:, None]]
    mean, deviation = frames.mean(0), frames.std(0)
    torch.manual_seed(seed)
    began = time.perf_counter()
    model = FITS[name]((train[0] - mean) / deviation, *train[1:], **settings)
    seconds = time.perf_counter() - began
    with torch.no_grad():
        scores = model.eval()((test[0] - mean) / deviation, test[2])
    return (scores.argmax(1) == test[1]).double().mean().item(), seconds


def search(name, train, folds, repeats):
    """Cross-validate every setting of the grid, with a new seed for each fold."""
    # Each fold holds a run of every speaker's utterances, as neighbours may be more alike.
    fold = torch.arange(len(train[1])) % 30 * folds // 30
    results = []
    for values in itertools.product(*GRIDS[name].values()):
        settings, scores = dict(zip(GRIDS[name], values, strict=True)), []
        for seed in range(folds * repeats):
            parts = [
                [each[rows] for each in train]
                for rows in (fold != seed % folds, fold == seed % folds)
            ]
            scores.append(trial(name, settings, *parts, 100 + seed)[0])
        results.append((round(np.mean(scores), 6), settings))
    for score, settings in sorted(results, key=lambda result: -result[0])[:5]:
        print(f"{name}: {score:.2%} cross-validated with {settings}", flush=True)


def compare(name, train, test, seeds):
    trial(name, CHOSEN[name] | ({} if name == "ridge" else {"epochs": 1}), train, train, 0)  # warm
    accuracy, seconds = np.array(
        [trial(name, CHOSEN[name], train, test, s) for s in range(seeds)]
    ).T
    each = " ".join(f"{value:.2%}" for value in accuracy)
    print(
        f"{name}: {accuracy.mean():.2%} ({each}), {np.median(seconds):.3f} s to train", flush=True
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--models", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    train = load(options.data / "ae.train")
    for name in options.models:
        if options.search:
            search(name, train, folds=5, repeats=3 if name == "ridge" else 1)
        else:
            compare(name, train, load(options.data / "ae.test"), options.seeds)


if __name__ == "__main__":
    main()
