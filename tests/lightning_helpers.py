"""Small models, data and trainers shared by the Lightning tests."""

import os
import subprocess
import sys

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torch_eirc import EIReservoirLayer, ReservoirModule, RidgeReadout

SMALL_TASK = {
    "adapt_steps": 300,
    "washout": 30,
    "train_steps": 600,
    "validation_steps": 200,
    "test_steps": 300,
}
# Lightning's advice on speed and logging does not apply to data this small.
QUIET = "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"


def trainer(**options):
    defaults = {
        "accelerator": "cpu",
        "max_epochs": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return Trainer(**defaults | options)


def reservoir_module(tuning="design", outputs=1, *, dtype=torch.float64, layer=None, **options):
    settings = {"seed": 0, "input_spread": 0.6, "dtype": dtype} | (layer or {})
    readout = RidgeReadout(40, outputs, ridge=1e-6, dtype=dtype)
    return ReservoirModule(EIReservoirLayer(1, 40, **settings), readout, tuning, **options)


def echo_data(sequences=7, steps=40, seed=0):
    """Noise, and a target that depends on its last two steps."""
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.rand(sequences, steps, 1, generator=generator, dtype=torch.float64)
    return inputs, inputs * inputs.roll(1, 1)


def loader(*tensors, batch_size=2, **options):
    return DataLoader(TensorDataset(*tensors), batch_size, **options)


class Hybrid(LightningModule):
    """A trainable encoder and head around two reservoirs."""

    def __init__(self, seed=0, learning_rate=0.01):
        super().__init__()
        options = {"balance": -1.0, "adaptation_rate": 0.01, "seed": seed, "dtype": torch.float64}
        self.encoder = nn.Linear(1, 2, dtype=torch.float64)
        self.stack = nn.ModuleList(
            [EIReservoirLayer(2, 30, **options), EIReservoirLayer(30, 20, **options)]
        )
        self.head = nn.Linear(20, 1, dtype=torch.float64)
        self.learning_rate = learning_rate

    def training_step(self, batch):
        features = self.encoder(batch[0])
        for layer in self.stack:
            features, _ = layer(features)
        return nn.functional.mse_loss(self.head(features), batch[1])

    def validation_step(self, batch):
        self.training_step(batch)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.learning_rate)


def seeded_hybrid(**options):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return Hybrid(**options)


def run_on_loopback(script, *arguments, cwd):
    """Run a script that may start several processes, keeping their traffic on this machine."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PL_", "MASTER_"))} | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),  # for these helpers
    }
    command = [sys.executable, str(script), *arguments]
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
