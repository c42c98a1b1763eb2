"""Calls that skip the operators: the same results, never stale, and never where one is missed."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import given
from hypothesis import strategies as st
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import prune

from torch_eirc import EIReservoirLayer
from torch_eirc.kernels import _ops


@pytest.fixture
def no_operator(monkeypatch):
    monkeypatch.setattr(_ops, "run", lambda *_: pytest.fail("took the operator"))


@given(
    st.sampled_from([(1,), (4,), (1, 1), (2, 3), (9, 1), (40, 2), (3, 700)]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["random", "shifted"]),
)
def test_it_gives_the_operators_results_to_the_bit(lead, batch_first, has_state, wiring):
    layer, x = varied_layer(batch_first=batch_first, wiring=wiring), rand(*lead, 4)[..., ::2]
    state = torch.randn_like(layer(x)[1]) if has_state else None
    recorded = layer(x.clone().requires_grad_(), state)
    for direct, expected in zip(layer(x, state), recorded, strict=True):
        assert torch.equal(direct, expected) and direct.is_contiguous()


def test_results_are_the_callers_own(no_operator):
    layer, x, state = varied_layer(), rand(1, 2), rand(37)
    first = layer(x, state)
    kept = copy.deepcopy((first, state))
    layer(rand(1, 2), first[1])
    torch.testing.assert_close((first, state), kept, rtol=0, atol=0)


def poke(name, value):
    def change(layer):
        getattr(layer, name).numpy().reshape(-1)[3] = value

    return change


def assign(name, make):
    return lambda layer: setattr(getattr(layer, name), "data", make(getattr(layer, name).data))


CHANGES = {
    **{name: poke(name, 0.21) for name in ("link_weight", "leak", "threshold", "target_rate")},
    "input_weight": poke("input_weight", 0.21),
    "link_source": lambda layer: np.copyto(layer.link_source.numpy()[:2], 5),
    "link_target": poke("link_target", 5),
    "other memory": assign("link_weight", lambda old: old / 2),
    "transposed in place": assign("input_weight", torch.t),
    "spread in place": assign("leak", lambda old: old[:1].expand(6)),
    "moved, then written": lambda layer: layer.share_memory().link_weight.data.mul_(2),
    "its storage": lambda layer: layer.threshold.untyped_storage().fill_(0),
    "pruned": lambda layer: prune.l1_unstructured(as_parameter(layer), "input_weight", 0.9),
    "a new buffer": lambda layer: setattr(layer, "leak", layer.leak / 2),
    "wider indices": lambda layer: setattr(
        layer, "link_source", (layer.link_source.long() + 1) % 6
    ),
}


def as_parameter(layer):
    layer.input_weight = torch.nn.Parameter(layer.input_weight, requires_grad=False)
    return layer


@pytest.mark.parametrize("wiring", ["random", "shifted"])
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_no_change_goes_unseen(change, wiring):
    layer, x = varied_layer(size=6, channels=6, wiring=wiring, degree=4), rand(5, 6)
    before = layer(x)[0]
    change(layer)
    close(layer(x)[0], Equations(layer).run(x)[0])
    assert not torch.equal(layer(x)[0], before)


def test_damage_after_a_call_is_still_refused():
    layer, x = varied_layer(), rand(3, 2)
    layer(x)
    layer.link_source.numpy()[0] = 37
    with pytest.raises(ValueError, match="names a neuron"):
        layer(x)
    layer = varied_layer()
    layer(x)
    layer.leak.data = layer.leak.data[:5]
    with pytest.raises(ValueError, match="leak: expected shape"):
        layer(x)


def test_nan_does_not_outlast_its_call(no_operator):
    for layer in (varied_layer(), varied_layer(wiring="shifted")):
        x = rand(3, 4, 2)
        expected = layer(x)[0]
        assert layer(x * torch.nan)[0].isnan().any()
        assert torch.equal(layer(x)[0], expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "trace", [torch.jit.trace, lambda f, x: make_fx(lambda x: f(x))(x)], ids=["jit", "fx"]
)
def test_a_tracer_does_not_get_constants(trace):
    layer, x, other = varied_layer(), rand(3, 2), rand(3, 2)
    layer(x)
    close(trace(layer, x)(other)[0], Equations(layer).run(other)[0])


def test_threads_do_not_share_their_work_arrays(no_operator):
    layer, samples = EIReservoirLayer(1, seed=0), list(torch.rand(200, 8, 1))
    expected = [layer(x)[0] for x in samples]
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(lambda x: layer(x)[0], samples), expected))


def test_a_call_leaves_nothing_in_a_pickle_and_keeps_nothing_alive():
    layer = varied_layer()
    before = len(pickle.dumps(layer))
    layer(rand(3, 2))
    assert abs(len(pickle.dumps(layer)) - before) < 100
    weights = weakref.ref(layer.link_weight)
    del layer
    gc.collect()
    assert weights() is None
