import math

import numpy as np
import pytest
import torch

from torch_eirc import EIReservoirLayer, diagnostics

INPUTS = torch.rand(600, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def reservoir(size=100, **options):
    return EIReservoirLayer(1, size, seed=0, dtype=torch.float64, **options)


def radius_by_numpy(layer, rates):
    slope = layer.steepness * rates * (1 - rates)
    jacobian = torch.diag(layer.leak) + layer.weight_matrix() * slope
    return np.abs(np.linalg.eigvals(jacobian.numpy())).max()


def test_balance_is_the_row_sums():
    layer = reservoir(balance=-1.0)
    sums = layer.weight_matrix().sum(1)
    torch.testing.assert_close(diagnostics.local_balance(layer), sums)
    assert diagnostics.global_balance(layer) == pytest.approx(sums.mean().item())


def test_spectral_radius_matches_a_dense_jacobian():
    layer = reservoir(leak=0.2, target_rate="heterogeneous")
    rates, _ = layer(INPUTS)
    for given, point in ((None, layer.target_rate), (rates, rates.mean(0)), (rates[9], rates[9])):
        expected = radius_by_numpy(layer, point)
        assert diagnostics.spectral_radius(layer, given) == pytest.approx(expected, rel=1e-6)


def test_lyapunov_exponent_at_a_fixed_point_is_the_log_spectral_radius():
    layer = reservoir(leak=0.3)
    layer.design(torch.zeros(1), spectral_radius=0.8)
    exponent = diagnostics.lyapunov_exponent(layer, np.zeros(2000), washout=500)
    assert exponent == pytest.approx(math.log(radius_by_numpy(layer, layer.target_rate)), abs=2e-3)


@pytest.mark.parametrize(("scale", "sign"), [(1.0, -1), (4.0, 1)])
def test_lyapunov_exponent_matches_two_nearby_runs(scale, sign):
    layer = reservoir(200, degree=50, weight_scale=scale, input_spread=0.5, leak=0.1)
    layer.design(INPUTS.mean(0))
    _, state = layer(INPUTS[:1])
    twin, growth = state + 1e-8 / 200**0.5, []
    for step in INPUTS[1:].split(1):
        state, twin = layer(step, state)[1], layer(step, twin)[1]
        distance = (twin - state).norm()
        growth.append(math.log(distance / 1e-8))
        twin = state + (twin - state) * 1e-8 / distance
    exponent = diagnostics.lyapunov_exponent(layer, INPUTS)
    assert exponent == pytest.approx(np.mean(growth[100:]), abs=0.02)
    assert sign * exponent > 0


def test_a_perturbation_that_vanishes_gives_minus_infinity():
    assert diagnostics.lyapunov_exponent(reservoir(threshold=-50.0), INPUTS) == -math.inf


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"threshold": 0.6}, "silent"),
        ({"balance": 0.9}, "saturated"),
        ({"balance": -3.0}, "move together"),
        ({}, "near rate 0 or 1"),
    ],
)
def test_following_the_advice_cures_an_untuned_reservoir(options, problem):
    layer = reservoir(500, **options)
    report = diagnostics.check_health(layer, INPUTS)
    assert problem in report.advice[0] and "layer.design" in report.advice[0]
    assert not report.healthy and report.regime in str(report)
    if "lower threshold" in report.advice[0]:
        layer = reservoir(500, **{**options, "threshold": 0.0})
    layer.design(INPUTS.mean(0))
    after = diagnostics.check_health(layer, INPUTS)
    assert after.regime == "active" and problem not in " ".join(after.advice)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"weight_scale": 3.0}, "chaotic"),
        ({"weight_scale": 0.1}, "forgets"),
        ({"weight_scale": 0.5, "input_spread": 0.0}, "hardly move"),
        ({"weight_scale": 0.5, "input_spread": 30.0, "input_fraction": 1.0}, "input_spread"),
    ],
)
def test_health_names_the_fault_of_a_designed_reservoir(options, problem):
    layer, centred = reservoir(300, **options), INPUTS - 0.5
    layer.design(torch.zeros(1))
    assert problem in " ".join(diagnostics.check_health(layer, centred).advice)


@pytest.mark.parametrize(("self_excitation", "bistable"), [(0.6, True), (0.3, False)])
def test_health_finds_a_second_attractor(self_excitation, bistable):
    # At rate 0.5 the slope is 2.5, so a self-link above 0.4 splits the fixed point in two.
    weight = self_excitation * torch.eye(2, dtype=torch.float64)
    layer = EIReservoirLayer.from_weights(
        weight, torch.full((2, 1), 0.02), threshold=self_excitation / 2
    )
    advice = diagnostics.check_health(layer, INPUTS - 0.5).advice
    assert ("different states" in " ".join(advice)) == bistable


def test_a_good_reservoir_is_healthy_and_is_not_adapted_by_the_check():
    layer = reservoir(300)
    layer.design(INPUTS.mean(0), spectral_radius=0.9)
    layer.register_adaptation_hook()
    before = layer.weight_matrix()
    report = diagnostics.check_health(layer, INPUTS.numpy())
    assert report.healthy and "Nothing to change" in str(report)
    assert report.spectral_radius == pytest.approx(0.9, abs=0.03)
    assert layer.training and torch.equal(layer.weight_matrix(), before)


@pytest.mark.parametrize("measure", [diagnostics.check_health, diagnostics.lyapunov_exponent])
def test_bad_inputs_are_refused(measure):
    layer = reservoir(10)
    with pytest.raises(ValueError, match="one sequence"):
        measure(layer, INPUTS.expand(2, -1, -1))
    with pytest.raises(ValueError, match="washout"):
        measure(layer, INPUTS[:100])
    with pytest.raises(ValueError, match=r"position \[7, 0\]"):
        measure(layer, INPUTS.index_fill(0, torch.tensor([7]), math.inf))
