import pytest
import torch
from equations import close, rand, same_state, varied_layer

from torch_eirc import EIReservoirEnsemble, ReservoirComputer, RidgeReadout
from torch_eirc.kernels import _portable


def members(backend="auto", first_seed=0):
    settings = [{}, {"degree": 9, "balance": -1}, {"steepness": 6, "adaptation_rate": 0.003}]
    return [varied_layer(backend, seed=first_seed + k, **s) for k, s in enumerate(settings)]


@pytest.mark.parametrize("tight", [False, True], ids=["at once", "in pieces"])
@pytest.mark.parametrize("per_member", [False, True])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_results_equal_those_of_the_members_alone(backend, batch, per_member, tight, monkeypatch):
    if tight:
        monkeypatch.setattr(EIReservoirEnsemble, "_budget", lambda self: 8000)
        monkeypatch.setattr(_portable, "_DENSE_ENTRIES", 0)
    layers = members(backend)
    ensemble, means = EIReservoirEnsemble(layers), rand(3, 2)
    inputs, targets = (rand(*(3,) * per_member, *batch, 50, 2) for _ in range(2))

    reports = ensemble.design(means, spectral_radius=0.9)
    adapted = ensemble.adapt(inputs, per_member=per_member)
    rates, state = ensemble(inputs, adapted, per_member)
    ensemble.fit(inputs, targets, washout=12, ridge=0.01, per_member=per_member)
    outputs, last = ensemble.predict(inputs, state, per_member)
    forecasts = ensemble.forecast(inputs, 6, state, per_member)

    for m, layer in enumerate(layers):
        x, y = (inputs[m], targets[m]) if per_member else (inputs, targets)
        assert layer.design(means[m], 0.9).weight_scale == pytest.approx(reports[m].weight_scale)
        close(adapted[m], layer.adapt(x))
        close(rates[m], layer(x, adapted[m])[0])
        close(ensemble.local_balance()[m], layer.local_balance())
        close(ensemble.member(m).weight_matrix(), layer.weight_matrix())
        alone = ReservoirComputer(layer, RidgeReadout(37, 2, 0.01, dtype=x.dtype)).fit(x, y, 12)
        for model in (alone, ensemble.computer(m)):
            close(outputs[m], model(x, state[m])[0], 1e-9)
            close(last[m], model(x, state[m])[1])
            close(forecasts[m], model.forecast(x, 6, state[m]), 1e-9)


@pytest.mark.parametrize("ridge", [0, "auto"])
def test_singular_and_automatic_ridges_are_per_member(ridge):
    layers = [varied_layer(size=12, input_spread=spread, weight_scale=spread) for spread in (0, 1)]
    inputs = rand(60, 2)
    outputs = EIReservoirEnsemble(layers).fit(inputs, inputs[:, 0], 30, ridge).predict(inputs)[0]
    for m, layer in enumerate(layers):
        alone = ReservoirComputer(layer, RidgeReadout(12, 1, ridge, dtype=inputs.dtype))
        close(outputs[m, 30:], alone.fit(inputs, inputs[:, 0], 30)(inputs)[0][30:], 1e-5)


def test_gradients_sum_over_members(backend):
    layers, inputs = members(backend), rand(2, 6, 2).requires_grad_()
    (actual,) = torch.autograd.grad(EIReservoirEnsemble(layers)(inputs)[0].square().sum(), inputs)
    loss = sum(layer(inputs)[0].square().sum() for layer in layers)
    close(actual, torch.autograd.grad(loss, inputs)[0])


def test_the_torch_back_end_does_not_loop_over_members():
    def operations(count):
        ensemble = EIReservoirEnsemble([varied_layer("torch", seed=k) for k in range(count)])
        with torch.profiler.profile() as profile:
            ensemble.adapt(rand(5, 2))
            ensemble(rand(5, 2))
        return sum(event.count for event in profile.key_averages() if event.key == "aten::sigmoid")

    assert operations(7) == operations(2) > 0


def test_members_are_copies():
    layers = members()
    ensemble = EIReservoirEnsemble(layers)
    saved = {name: tensor.clone() for name, tensor in ensemble.state_dict().items()}
    layers[0].link_weight.zero_()
    ensemble.member(-1).link_weight.zero_()
    assert same_state(ensemble, saved)


def test_state_loads_into_other_members():
    inputs = rand(40, 2)
    fitted = EIReservoirEnsemble(members()).fit(inputs, inputs)
    other = EIReservoirEnsemble([varied_layer(seed=k, degree=5) for k in range(3)])
    for _ in range(2):
        other.load_state_dict(fitted.state_dict())
        assert torch.equal(other.predict(inputs)[0], fitted.predict(inputs)[0])
    other.load_state_dict(EIReservoirEnsemble(members()).state_dict())
    with pytest.raises(RuntimeError, match="not fitted"):
        other.predict(inputs)


def test_refusals():
    ensemble, inputs = EIReservoirEnsemble(members()), rand(3, 20, 2)
    spoiled = inputs.index_fill(1, torch.tensor(4), torch.nan)
    for call, message in [
        (lambda: EIReservoirEnsemble([]), "at least one"),
        (lambda: EIReservoirEnsemble(1, 500), "at least one"),
        (lambda: EIReservoirEnsemble([varied_layer(), varied_layer(size=9)]), "layer 1"),
        (lambda: ensemble(inputs[:2], per_member=True), "per_member=True"),
        (lambda: ensemble(inputs, rand(3, 37)), r"state: expected shape \(3, 3, 37\)"),
        (lambda: ensemble.adapt(spoiled), r"inputs.*\[0, 4, 0\]"),
        (lambda: ensemble.fit(inputs, spoiled), r"targets.*\[0, 4, 0\]"),
        (lambda: ensemble.fit(inputs, inputs[:, 1:]), "targets: expected one row per step"),
        (lambda: ensemble.fit(inputs, inputs, washout=20), "washout"),
        (lambda: ensemble.fit(inputs, inputs[..., 0]).forecast(inputs, 3), "cannot feed 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
