"""Spectra of reservoir computers, against published exponents and autograd's Jacobians."""

import numpy as np
import pytest
import torch
from equations import close

from torch_eirc import (
    DivergenceWarning,
    EIReservoirLayer,
    ReservoirComputer,
    RidgeReadout,
    auto_fit,
)
from torch_eirc.dynamics import lyapunov_spectrum

WAVE = 0.5 + 0.4 * torch.sin(torch.arange(500.0) / 3).unsqueeze(1)


def computer(features=20, outputs=1):
    layer = EIReservoirLayer(1, 20, leak=0.3, input_spread=0.5, seed=0)
    layer.design(0.5, spectral_radius=0.8)
    model = ReservoirComputer(layer, RidgeReadout(features, outputs, 1e-4))
    return model.fit(WAVE[:-1], WAVE[1:].expand(-1, outputs), washout=50)


def test_the_henon_map_from_data():
    points = [np.array([0.1, 0.1])]
    for _ in range(1500):
        x, y = points[-1]
        points.append(np.array([1 - 1.4 * x**2 + y, 0.3 * x]))
    series = np.array(points[50:]) * [1e3, 1] + 7
    exponents = lyapunov_spectrum(auto_fit(series, hidden_size=60, seed=0), series, 1, steps=4000)
    close(exponents, [0.419], 0.02)


def test_a_limit_cycle_against_the_jacobians_of_autograd():
    model = computer().double()
    layer, readout = model.layer, model.readout

    links, feedback = layer.weight_matrix(), layer.input_weight

    def step(potential):
        rate = torch.sigmoid(layer.steepness * (potential - layer.threshold))
        return layer.leak * potential + links @ rate + feedback @ readout(rate)

    potential, basis, logs = layer(WAVE.double())[1], torch.eye(20, 3).double(), []
    for _ in range(400):
        basis, growth = torch.linalg.qr(torch.func.jacrev(step)(potential) @ basis)
        potential = step(potential)
        logs.append(growth.diagonal().abs().log())
    exponents = lyapunov_spectrum(computer(), WAVE, 3, steps=1000)
    close(exponents, torch.stack(logs[40:]).mean(0).sort(descending=True)[0], 0.01)
    assert abs(exponents[0]) < 0.002


def test_a_loop_that_runs_away_is_warned_of():
    model = computer(21)
    model.readout.weight[0, -1] += 2
    with pytest.warns(DivergenceWarning):
        lyapunov_spectrum(model, WAVE, 1, steps=100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lyapunov_spectrum(computer().layer, WAVE, 1), "expected a ReservoirComputer"),
        (lambda: lyapunov_spectrum(computer(outputs=2), WAVE, 1), "predicts its next input"),
        (lambda: lyapunov_spectrum(computer(), WAVE, 21), "at most 20"),
        (lambda: lyapunov_spectrum(computer(), WAVE, 0), "count"),
        (lambda: lyapunov_spectrum(computer(), [WAVE, WAVE], 1), "one sequence"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
