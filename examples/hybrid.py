"""Train an encoder, a reservoir and a head by backpropagation, with adaptation on.

Then replace the head by an exact ridge solution on the trained encoder, and fine-tune from there.
The target depends on the past of one mixture of eight channels, which the encoder has to find.
"""

import argparse

import torch
from torch import nn

from torch_eirc import EIReservoirLayer, RidgeReadout

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--neurons", type=int, default=200)
parser.add_argument("--steps", type=int, default=300)
options = parser.parse_args()

torch.manual_seed(0)
WASHOUT = 10
mixture = torch.randn(8, 1) / 8**0.5


def sample(sequences):
    inputs = torch.randn(sequences, 60, 8)
    signal = inputs @ mixture
    targets = signal.roll(3, 1) + torch.tanh(2 * signal.roll(1, 1))
    return inputs, targets[:, WASHOUT:]


class Hybrid(nn.Module):
    def __init__(self, neurons):
        super().__init__()
        self.encoder = nn.Linear(8, 1)
        self.reservoir = EIReservoirLayer(1, neurons, input_spread=0.3, adaptation_rate=5e-3)
        self.head = nn.Linear(neurons, 1)

    def features(self, inputs):
        rates, _ = self.reservoir(self.encoder(inputs))
        return rates[:, WASHOUT:] - self.reservoir.target_rate  # centred features train faster

    def forward(self, inputs):
        return self.head(self.features(inputs))


def train(steps, learning_rate):
    model.train()
    optimizer = torch.optim.Adam(model.parameters(), learning_rate)
    for _ in range(steps):
        inputs, targets = sample(16)
        optimizer.zero_grad()
        nn.functional.mse_loss(model(inputs), targets).backward()
        optimizer.step()


@torch.no_grad()
def report(stage):
    inputs, targets = held_out
    print(f"{stage}: {nn.functional.mse_loss(model.eval()(inputs), targets):.4f}")


model, held_out = Hybrid(options.neurons), sample(64)
report("untrained")

hook = model.reservoir.register_adaptation_hook()
train(options.steps, 2e-2)
hook.remove()  # a ridge solution holds only for the reservoir it was solved on
report("backpropagation")

inputs, targets = sample(128)
readout = RidgeReadout(options.neurons, 1, ridge=1e-2)
with torch.no_grad():
    readout.fit(model.features(inputs), targets)
model.head = readout.to_linear()
report("ridge refit")

train(options.steps // 2, 1e-3)
report("fine-tuned")
