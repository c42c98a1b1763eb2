"""The simulators of the dynamics benchmark obey their laws, and the hybrid benchmark learns."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from equations import close
from scipy.integrate import solve_ivp


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module


def test_kuramoto_sivashinsky_against_a_stiff_solver(load):
    first, second = load("systems.fields").kuramoto_sivashinsky(2, 0, points=32, length=22)
    k = 2 * np.pi * np.fft.rfftfreq(32, 22 / 32)

    def flow(_, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2))

    close(second, solve_ivp(flow, (0, 0.25), first, "Radau", rtol=1e-8, atol=1e-8).y[:, -1], 1e-3)


def test_the_local_linear_rival_is_exact_on_a_linear_field(load):
    field = [np.random.default_rng(0).normal(size=(12, 12, 2))]
    for _ in range(44):
        field.append(0.9 * np.roll(field[-1], 1, 0) + 0.1 * field[-1][..., ::-1])
    field = np.array(field)
    close(load("dynamics").local_linear(field[:40], field[40:]), field[40:], 1e-5)


def test_an_encoder_finds_the_hidden_input(load, monkeypatch):
    hybrid = load("hybrid")
    monkeypatch.setattr(hybrid, "NEURONS", 50)
    monkeypatch.setattr(hybrid, "STEPS", dict.fromkeys(hybrid.METHODS, 0) | {hybrid.RIDGE: 30})
    task = hybrid.hidden_narma()
    ours, bare = (
        min(hybrid.train(hybrid.Model(method, task, 0, 0.03, 0.1, 0.0))["curve"])[3]
        for method in (hybrid.RIDGE, hybrid.BARE)
    )
    assert ours < 0.6 * bare
