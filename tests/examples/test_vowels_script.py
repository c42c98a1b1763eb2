"""The Japanese Vowels benchmark, on made-up speakers in the same file format."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

SCRIPT = Path(__file__).parents[2] / "examples" / "benchmarks" / "vowels.py"


@pytest.mark.parametrize("name", ["ridge", "hybrid", "gru"])
def test_each_model_learns_made_up_speakers(name, tmp_path):
    script = runpy.run_path(str(SCRIPT))
    generator = np.random.default_rng(0)
    voices, lengths = generator.normal(size=(9, 12)), generator.integers(3, 7, 270)
    rows = []
    for number, length in enumerate(lengths):
        rows += [*generator.normal(voices[number // 30], 0.3, (length, 12)), np.ones(12)]
    np.savetxt(tmp_path / "ae.train", rows)

    data = script["load"](tmp_path / "ae.train")
    assert data[2].tolist() == lengths.tolist()
    settings = script["CHOSEN"][name] | ({} if name == "ridge" else {"epochs": 6})
    train, test = ([part[first::2] for part in data] for first in (0, 1))
    with torch.random.fork_rng(devices=[]):
        accuracy, _ = script["trial"](name, settings, train, test, seed=0)
    assert accuracy > 0.9
