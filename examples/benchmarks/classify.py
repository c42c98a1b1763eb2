"""auto_classify beside aeon's MiniRocket classifier, on accuracy and time.

    python examples/benchmarks/classify.py --ucr DIR --vowels DIR               # the table
    python examples/benchmarks/classify.py --ucr DIR --vowels DIR --ablations

--ucr holds a file NAME.npz for each set, with the arrays train and test, (sequences, steps), and
train_labels and test_labels. --vowels holds ae.train and ae.test. The rival needs `aeon`.
"""

import argparse
import itertools
import time
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
from classify_ablations import ABLATIONS
from threadpoolctl import threadpool_limits
from vowels import load

from torch_eirc import auto_classify

VOWELS = "Japanese Vowels"


def read_sets(ucr, vowels):
    """Each set's training sequences and labels, and its test sequences and labels."""
    sets = {}
    for path in sorted(ucr.glob("*.npz")) if ucr else []:
        with np.load(path) as file:
            sets[path.stem] = [file[k] for k in ("train", "train_labels", "test", "test_labels")]
    if vowels:
        sets[VOWELS] = []
        for name in ("ae.train", "ae.test"):
            padded, labels, lengths = (part.numpy() for part in load(vowels / name))
            utterances = [rows[:length] for rows, length in zip(padded, lengths, strict=True)]
            sets[VOWELS] += [utterances, labels]
    return sets


def ours(train, labels, test, threads):
    return lambda seed: auto_classify(train, labels, seed=seed).predict(test)


def minirocket(train, labels, test, threads):
    """With its defaults. Its layout, padded with zeros to one length, is prepared off the clock."""
    from aeon.classification.convolution_based import MiniRocketClassifier

    sequences = [np.reshape(rows, (len(rows), -1)) for rows in (*train, *test)]
    steps = max(map(len, sequences))
    stacked = np.stack([np.pad(rows, ((0, steps - len(rows)), (0, 0))).T for rows in sequences])
    train, test = np.split(np.ascontiguousarray(stacked), [len(train)])

    def run(seed):
        model = MiniRocketClassifier(n_jobs=threads, random_state=seed)
        return model.fit(train, labels).predict(test)

    return run


def measure(methods, data, seeds, threads):
    """Each method's mean accuracy in per cent, and its median seconds to fit and predict."""
    runs = [method(*data[:3], threads) for method in methods]
    accuracy, seconds = np.empty((2, len(runs), seeds))
    # They take turns, so that a slow spell of the machine falls on all.
    for seed, (k, run) in itertools.product(range(seeds), enumerate(runs)):
        torch.set_num_threads(threads)  # Numba's OpenMP calls change it
        with threadpool_limits(threads):
            began = time.perf_counter()
            predicted = run(seed)
            seconds[k, seed] = time.perf_counter() - began
        accuracy[k, seed] = 100 * np.mean(predicted == data[3])
    return accuracy.mean(1), np.median(seconds, axis=1)


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(sets, methods, seeds, threads):
    def report(name, accuracy, seconds):
        print_row(name, *(f"{a:.2f}" for a in accuracy), *(f"{s:.3f}" for s in seconds))

    names = [method.__name__ for method in methods]
    print_row("Set", *(f"{name}, {unit}" for unit in ("%", "s") for name in names))
    ucr = []
    for name, data in sets.items():
        measure(methods, data, 1, threads)  # compiles
        results = measure(methods, data, seeds, threads)
        report(name, *results)
        if name != VOWELS:
            ucr.append(results)
    if ucr:
        report(f"Mean of {len(ucr)} UCR sets", *np.mean(ucr, axis=0))


def ablate(sets, seeds, threads):
    print_row("Variant", "UCR sets, %", f"{VOWELS}, %")
    for variant, change in {"As it is": nullcontext, **ABLATIONS}.items():
        with change():
            scores = {
                name: measure([ours], data, seeds, threads)[0][0] for name, data in sets.items()
            }
        vowels = scores.pop(VOWELS, np.nan)
        print_row(variant, f"{np.mean([*scores.values()] or np.nan):.2f}", f"{vowels:.2f}")


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ucr", type=Path)
    parser.add_argument("--vowels", type=Path)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--alone", action="store_true", help="leave out MiniRocket")
    parser.add_argument("--ablations", action="store_true")
    options = parser.parse_args(arguments)
    if not (sets := read_sets(options.ucr, options.vowels)):
        parser.error("found no data; give --ucr or --vowels")
    if options.ablations:
        ablate(sets, options.seeds, options.threads)
    else:
        methods = [ours] if options.alone else [ours, minirocket]
        compare(sets, methods, options.seeds, options.threads)


if __name__ == "__main__":
    main()
