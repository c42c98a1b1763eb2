"""`fit` notices a reservoir that cannot work, and says nothing of one that can."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning_helpers import loader, trainer

import torch_eirc as eirc
from torch_eirc.data import make_task
from torch_eirc.experiments import preset, sweep
from torch_eirc.nn.execution._chunks import Runner

NOISE = torch.rand(1500, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
TARGETS = NOISE.roll(2, 0)

# Options of the layer, the inputs, and the diagnosis with its remedy.
BROKEN = {
    "inputs near 1,000": ({}, 1000 + 100 * NOISE, "saturated in the neurons.*scale the inputs"),
    "huge swings": ({}, 1e4 * (NOISE - 0.5), "saturated in the neurons.*lower input_spread"),
    "too much excitation": ({"balance": 0.9}, NOISE, "saturated, with rates near 1; lower balance"),
    "high threshold": ({"threshold": 1.0}, NOISE, "silent, with rates near 0; lower threshold"),
    "tiny inputs": ({}, 1e-9 * NOISE, "hardly move.*raise input_spread"),
    "strong links": (
        {"weight_scale": 10, "excitatory_fraction": 0.5},
        NOISE,
        "chaotic.*lower weight_scale",
    ),
}


def layer_with(**options):
    return eirc.EIReservoirLayer(1, 200, **{"seed": 0, "dtype": torch.float64} | options)


def computer(layer):
    return eirc.ReservoirComputer(layer, eirc.RidgeReadout(layer.hidden_size, 1).double())


def with_lightning(layer, inputs):
    module = eirc.ReservoirModule(layer, computer(layer).readout, "none", washout=100)
    trainer().fit(module, loader(inputs[None], TARGETS[None]))


FITS = {
    "computer": lambda layer, inputs: computer(layer).fit(inputs, TARGETS, 100),
    "ensemble": lambda layer, x: eirc.EIReservoirEnsemble([layer_with(), layer]).fit(
        x, TARGETS, 100
    ),
    "Lightning": with_lightning,
}


def complaints(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return [str(each.message) for each in caught if "cannot work" in str(each.message)]


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("case", BROKEN)
def test_a_broken_reservoir_is_named(case, fit):
    options, inputs, message = BROKEN[case]
    members = r" in members \[(0, )?1\]" if fit == "ensemble" else ""
    with pytest.warns(UserWarning, match=f"the reservoir cannot work{members}: .*{message}"):
        FITS[fit](layer_with(**options), inputs)


def test_a_saturated_classifier_is_named():
    model = eirc.ReservoirClassifier(layer_with(), eirc.RidgeReadout(200, 2))
    sequences, labels = NOISE.view(50, 30, 1), torch.arange(50) % 2
    assert complaints(model.fit, sequences, labels) == []
    assert "saturated" in complaints(model.fit, 1000 + sequences, labels)[0]


def test_a_warning_raised_as_an_error_leaves_the_model_as_it_was():
    model = computer(layer_with()).fit(NOISE, TARGETS)
    before = model(NOISE)[0]
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="saturated"):
        model.fit(1000 + NOISE, TARGETS)
    assert torch.equal(model(NOISE)[0], before)


@given(
    st.integers(0, 1000),
    st.sampled_from([0.02, 0.3, 0.5, 0.9, "heterogeneous"]),
    st.sampled_from([0.0, 0.5, 0.9]),
    st.floats(0.01, 1.0),
)
def test_a_designed_stable_reservoir_is_quiet(seed, target, leak, spread):
    layer = layer_with(seed=seed, target_rate=target, leak=leak, input_spread=spread * (1 - leak))
    layer.design(0.0, leak + (1 - leak) * 0.9) if target in (0.5, 0.3) else layer.design(0.0)
    if layer.spectral_radius() < 1:
        assert complaints(FITS["computer"], layer, NOISE - 0.5) == []


def test_oscillation_and_switching_that_do_no_harm_are_quiet():
    bits = (NOISE > 0.5).double() * 2 - 1
    for layer, inputs in [(layer_with(balance=-2), NOISE), (layer_with(input_spread=100), bits)]:
        model, targets = computer(layer), inputs.roll(1, 0)
        assert complaints(model.fit, inputs, targets, 100) == []
        for start in (300, 301):
            assert (model(inputs[start:])[0] - targets[start:])[100:].std() < 0.1 * targets.std()


def test_the_papers_failed_seed_warns_and_the_remedy_works():
    task = make_task("narma10", seed=18)
    layer = eirc.EIReservoirLayer(
        1, input_spread=0.063, target_rate=0.3, seed=18, dtype=torch.float64
    )
    model, errors = computer(layer), []
    for radius, expected in ((None, 1), (0.9, 0)):
        layer.design(task.train.inputs.mean(0), radius)
        found = complaints(model.fit, *task.train, task.washout)
        assert ["does not forget its start" in message for message in found] == [True] * expected
        errors.append((model(task.test.inputs)[0] - task.test.targets)[500:].square().mean().sqrt())
    np.testing.assert_allclose(errors, [100.8, 0.011], rtol=0.2)


def test_a_sweep_names_the_failed_seed_once():
    def run():
        sweep(preset("narma10", "designed"), [17, 18, 19], diagnostics=False, progress=False)

    (message,) = complaints(run)
    assert "in trial 1 (narma10, design, seed 18): it does not forget its start" in message


def test_the_check_adds_few_steps_to_a_healthy_fit(monkeypatch):
    steps, chunks = [], Runner.chunks

    def counting(self, inputs, *rest):
        steps.append(inputs.shape[1] * inputs.shape[2])
        return chunks(self, inputs, *rest)

    monkeypatch.setattr(Runner, "chunks", counting)
    computer(layer_with()).fit(NOISE.repeat(4, 1), TARGETS.repeat(4, 1), 100)
    assert steps[0] == 6000
    assert 0 < sum(steps[1:]) < 0.025 * 6000
