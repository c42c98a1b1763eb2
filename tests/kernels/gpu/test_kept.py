"""Layouts are kept between calls, and never outlive the wiring that they came from."""

import copy
import gc
import pickle
import weakref

import pytest
import torch
from equations import close, rand, varied_layer
from torch.fx.experimental.proxy_tensor import make_fx

from torch_eirc import EIReservoirEnsemble
from torch_eirc.kernels import _ops
from torch_eirc.kernels.gpu import _layout
from torch_eirc.nn.state._buffers import network_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # advice on toy models


@pytest.fixture
def laid_out(monkeypatch):
    """A weak reference to a part of each layout that was made, but for those of the trials."""
    made, rows_of = [], _layout._rows_of

    def noted(network, *sizes):
        rows = rows_of(network, *sizes)
        if network.leak.shape[1] < 100:
            made.append(weakref.ref(rows.origin))
        return rows

    monkeypatch.setattr(_layout, "_rows_of", noted)
    return made


def build(kind, device, seed=0):
    layers = [varied_layer("triton", 9, seed=seed + k, steepness=4.0 + seed) for k in range(2)]
    return (layers[0] if kind == "layer" else EIReservoirEnsemble(layers)).to(device)


def results(model, inputs):
    inputs = inputs.to(model.leak).clone().requires_grad_()
    rates = model(inputs)[0]
    return torch.cat([rates.flatten(), *torch.autograd.grad(rates.square().sum(), inputs)[0]])


def on_torch(model):
    twin = copy.deepcopy(model)
    twin.backend = "torch"
    return twin


def other(model):
    kind = "ensemble" if isinstance(model, EIReservoirEnsemble) else "layer"
    return build(kind, model.leak.device, 5)


def copy_buffers(model):
    for ours, theirs in zip(model.buffers(), other(model).buffers(), strict=True):
        ours.data.copy_(theirs)


def rewire_in_inference_mode(model):
    with torch.inference_mode():
        model.link_source[..., :9] = 4


# With whether the wiring stays as it is.
CHANGES = {
    "adapt": (lambda m: m.adapt(torch.ones(2, 2).to(m.leak)), True),
    "design": (lambda m: m.design(0.5), True),
    "weights": (lambda m: m.link_weight.mul_(0.5), True),
    "spare links through data": (lambda m: m.link_weight.data.add_(0.01), True),
    "inputs through data": (lambda m: m.input_weight.data.add_(0.1), True),
    "leak through data": (lambda m: m.leak.data.mul_(2), True),
    "threshold through data": (lambda m: m.threshold.data.add_(0.1), True),
    "target through data": (lambda m: m.target_rate.data.mul_(0.9), True),
    "sources": (lambda m: m.link_source[..., :9].fill_(4), False),
    "sources through data": (lambda m: m.link_source.data[..., :9].fill_(4), False),
    "targets": (lambda m: m.link_target[..., :9].zero_(), False),
    "other memory": (lambda m: setattr(m.link_source, "data", (m.link_source + 1) % 9), False),
    "a new buffer": (lambda m: setattr(m, "link_source", (m.link_source + 1) % 9), False),
    "inference mode": (rewire_in_inference_mode, False),
    "averaged": (copy_buffers, False),
    "loaded": (lambda m: m.load_state_dict(other(m).state_dict()), False),
    "assigned": (lambda m: m.load_state_dict(other(m).state_dict(), assign=True), False),
    "converted": (lambda m: m.float().double(), False),
}


@pytest.mark.parametrize("kind", ["layer", "ensemble"])
@pytest.mark.parametrize(("change", "same_wiring"), CHANGES.values(), ids=CHANGES)
def test_no_change_goes_unseen(triton_device, laid_out, kind, change, same_wiring):
    model, inputs = build(kind, triton_device), rand(2, 2)
    before = results(model, inputs)
    change(model)
    after = results(model, inputs)
    close(after, results(on_torch(model), inputs))
    assert not torch.equal(after, before)
    assert len(laid_out) == (2 if same_wiring else 4)  # forward and transposed


def test_settings_and_plastic_links_are_followed(triton_device):
    layer, inputs = build("layer", triton_device), rand(2, 2).to(triton_device)
    layer.adapt(inputs)
    layer.steepness, layer.adaptation_rate = 2.0, 0.1
    layer.link_inhibitory[::2] = False
    twin = on_torch(layer)
    close(layer.adapt(inputs), twin.adapt(inputs))
    close(layer.link_weight, twin.link_weight)


def test_an_ensemble_fits_and_predicts_on_one_layout(triton_device, laid_out):
    ensemble, inputs = build("ensemble", triton_device), rand(4, 2).to(triton_device)
    ensemble.fit(inputs, inputs, washout=0, ridge=1e-2)
    count = len(laid_out)
    close(ensemble.predict(inputs)[0], on_torch(ensemble).predict(inputs)[0])
    assert len(laid_out) == count


def test_the_gradient_belongs_to_the_buffers_that_gave_the_output(triton_device):
    layer, inputs = build("layer", triton_device), rand(3, 2).to(triton_device).requires_grad_()
    losses = [model(inputs)[0].square().sum() for model in (layer, on_torch(layer))]
    copy_buffers(layer)
    layer(inputs)
    close(*(torch.autograd.grad(loss, inputs)[0] for loss in losses))


@pytest.mark.parametrize(
    "trace",
    [lambda f, x: torch.compile(f, backend="aot_eager"), lambda f, x: make_fx(lambda x: f(x))(x)],
    ids=["compile", "fx"],
)
def test_a_traced_program_reads_the_buffers_themselves(triton_device, trace):
    layer, inputs = build("layer", triton_device), rand(2, 2).to(triton_device)
    layer(inputs)
    program = trace(layer, inputs)
    program(inputs)
    layer.link_source[:9] = 4
    close(program(inputs)[0], on_torch(layer)(inputs)[0])


def test_an_operator_keeps_nothing_for_tensors_that_nobody_vouches_for(triton_device):
    layer, inputs = build("layer", triton_device), rand(1, 1, 2, 2).to(triton_device)
    network, state = network_of(layer), inputs.new_zeros(1, 1, 9)
    network = list(network._replace(link_source=network.link_source.clone()))
    for _ in range(2):
        close(*(_ops.run(name, network, inputs, state, None)[0] for name in ("triton", "torch")))
        network[1].data[0, :9] = 4


def test_buffers_made_in_inference_mode_are_read_each_time(triton_device):
    with torch.inference_mode():
        layer, inputs = build("layer", triton_device), rand(2, 2).to(triton_device)
        layer.link_source = layer.link_source.clone()
        for _ in range(2):
            close(layer(inputs)[0], on_torch(layer)(inputs)[0])
            layer.link_source[:9] = 4


def test_damage_after_a_call_is_still_refused(triton_device):
    if triton_device.type != "cpu":
        pytest.skip("on a GPU it is a device-side assertion, which ends the process's context")
    layer, inputs = build("layer", triton_device), rand(2, 2)
    layer(inputs)
    layer.link_source[0] = 9
    for _ in range(2):
        with pytest.raises(ValueError, match="names a neuron"):
            layer(inputs)


@pytest.mark.parametrize("kind", ["layer", "ensemble"])
def test_nothing_kept_is_saved_or_outlives_its_module(triton_device, laid_out, kind):
    model, inputs = build(kind, triton_device), rand(2, 2).to(triton_device)
    size = len(pickle.dumps(model))
    model(inputs)
    assert abs(len(pickle.dumps(model)) - size) < 100
    model.load_state_dict(model.state_dict())
    assert laid_out[0]() is None
    model(inputs)
    assert laid_out[1]() is not None
    del model
    gc.collect()
    assert laid_out[1]() is None
