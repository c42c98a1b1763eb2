"""Stack two reservoirs on NARMA-10, and fit one readout on the rates of both."""

import argparse

import torch

from torch_eirc import EIReservoirLayer, RidgeReadout
from torch_eirc.data import make_task

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--neurons", type=int, default=250, help="in each layer")
neurons = parser.parse_args().neurons

task = make_task("narma10", adapt_steps=2_000)
settings = {"target_rate": 0.3, "dtype": torch.float64}
layers = [
    EIReservoirLayer(1, neurons, input_spread=0.1, seed=0, **settings),
    EIReservoirLayer(neurons, neurons, input_spread=0.1, seed=1, **settings),
]

# Tune from the bottom up: each layer is designed for the mean rates of the tuned one below it.
signal = task.adapt.inputs
for layer in layers:
    layer.design(signal.mean(0))
    signal, _ = layer(signal)


def features(signal, depth):
    rates = []
    for layer in layers[:depth]:
        signal, _ = layer(signal)
        rates.append(signal[task.washout :])
    return torch.cat(rates, dim=1)


for depth, name in ((1, "first layer"), (2, "both layers")):
    readout = RidgeReadout(depth * neurons, 1, dtype=torch.float64)
    readout.fit(features(task.train.inputs, depth), task.train.targets[task.washout :])
    errors = readout(features(task.test.inputs, depth)) - task.test.targets[task.washout :]
    print(f"{name}: {errors.square().mean().sqrt():.4f}")
