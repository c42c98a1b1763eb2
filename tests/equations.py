"""The model as plain dense NumPy loops: the reference for both back ends."""

import numpy as np
import torch

from torch_eirc import EIReservoirLayer


def varied_layer(backend="auto", size=37, channels=2, seed=0, **options):
    """A float64 layer in which every setting differs from its default and between neurons."""
    generator = np.random.default_rng(seed)
    settings = {
        "leak": generator.uniform(0, 0.3, size),
        "threshold": generator.uniform(-0.05, 0.05, size),
        "steepness": 4.0,
        "target_rate": "heterogeneous",
        "input_spread": 0.5,
        "adaptation_rate": 0.01,
        "dtype": torch.float64,
    }
    return EIReservoirLayer(channels, size, seed=seed, backend=backend, **settings | options)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def close(actual, expected, tolerance=1e-10):
    actual, expected = (
        value.detach().cpu().numpy() if torch.is_tensor(value) else np.asarray(value)
        for value in (actual, expected)
    )
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def same_state(module, saved):
    state = module.state_dict()
    return state.keys() == saved.keys() and all(torch.equal(state[k], saved[k]) for k in saved)


class Equations:
    def __init__(self, layer):
        def array(tensor):
            return tensor.double().numpy().copy()

        self.weight, self.input_weight = array(layer.weight_matrix()), array(layer.input_weight)
        self.leak, self.threshold = array(layer.leak), array(layer.threshold)
        self.target, self.steepness = array(layer.target_rate), layer.steepness
        self.adaptation_rate, self.plastic = layer.adaptation_rate, self.weight < 0
        self.start = np.log(self.target / (1 - self.target)) / self.steepness + self.threshold

    def rate(self, potential):
        return 1 / (1 + np.exp(-self.steepness * (potential - self.threshold)))

    def step(self, potential, u):
        return self.leak * potential + self.weight @ self.rate(potential) + self.input_weight @ u

    def run(self, inputs, potential=None):
        potential, rates = self.start if potential is None else np.asarray(potential), []
        for u in np.asarray(inputs):
            potential = self.step(potential, u)
            rates.append(self.rate(potential))
        return np.array(rates), potential

    def adapt(self, sequences):
        potentials = [self.start] * len(sequences)
        for t in range(max(map(len, sequences))):
            live = [b for b, sequence in enumerate(sequences) if t < len(sequence)]
            for b in live:
                potentials[b] = self.step(potentials[b], np.asarray(sequences[b][t]))
            error = np.mean([self.rate(potentials[b]) for b in live], axis=0) - self.target
            magnitude = np.maximum(-self.weight + self.adaptation_rate * error[:, None], 0)
            self.weight = np.where(self.plastic, -magnitude, self.weight)
        return np.array(potentials)

    def design(self, mean_input):
        excitation = np.where(self.plastic, 0, self.weight) @ self.target
        inhibition = np.where(self.plastic, self.weight, 0) @ self.target
        needed = (1 - self.leak) * self.start - self.input_weight @ mean_input - excitation
        with np.errstate(divide="ignore", invalid="ignore"):
            omega = np.where(inhibition == 0, 1, needed / inhibition)
        self.weight = np.where(self.plastic, self.weight * omega.clip(0)[:, None], self.weight)
        return omega

    def radius(self):
        slope = self.steepness * self.target * (1 - self.target)
        return np.abs(np.linalg.eigvals(np.diag(self.leak) + self.weight * slope)).max()

    def forecast(self, history, horizon, readout, next_input=lambda output, step: output):
        weight, bias = readout.weight.numpy(), readout.bias.numpy()
        potential, u, outputs = self.run(history)[1], np.asarray(history[-1]), []
        for step in range(horizon):
            features = np.concatenate([self.rate(potential), u])[: weight.shape[1]]
            outputs.append(weight @ features + bias)
            u = next_input(outputs[-1], step)
            potential = self.step(potential, u)
        return np.array(outputs)
