"""Train through the ridge readout, then adapt to a new sensor with one fit on a few samples.

A signal is hidden in one direction of eight noisy channels. The first sensor reports it smoothed,
and the new one reports its recent change, with another gain and offset.
"""

import torch
from torch import nn

from torch_eirc import EIReservoirLayer, RidgeLoss, RidgeReadout

torch.manual_seed(0)
WASHOUT, NEURONS = 10, 100
mixture = torch.randn(8, 1) / 8**0.5


def first_sensor(signal):
    return (signal + signal.roll(1, 1) + signal.roll(2, 1)).tanh()


def new_sensor(signal):
    return 2 + 0.5 * (signal - signal.roll(2, 1))


def record(sequences, sensor):
    """The reservoir's rates and the sensor's readings."""
    inputs = torch.randn(sequences, 60, 8)
    return layer(encoder(inputs))[0][:, WASHOUT:], sensor(inputs @ mixture)[:, WASHOUT:]


@torch.no_grad()
def report(label, sensor):
    rates, readings = record(64, sensor)
    print(f"{label}: {nn.functional.mse_loss(readout(rates), readings) / readings.var():.4f}")


encoder, layer = nn.Linear(8, 1), EIReservoirLayer(1, NEURONS, input_spread=0.3)
criterion, optimizer = RidgeLoss(), torch.optim.Adam(encoder.parameters(), 0.03)
for _ in range(80):
    optimizer.zero_grad()
    criterion(*record(16, first_sensor)).backward()
    optimizer.step()

readout = RidgeReadout(NEURONS, 1, "auto").fit(*record(64, first_sensor))
report("first sensor", first_sensor)
report("new sensor", new_sensor)
readout.fit(*record(3, new_sensor))
report("new sensor after one fit", new_sensor)
