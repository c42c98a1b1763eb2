"""Saved states that were averaged, converted or damaged: each loads right, or is refused whole."""

import copy
import functools
import io
import pickle
import warnings

import pytest
import torch
from equations import Equations, close, rand, same_state, varied_layer
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torch_eirc as eirc

X = torch.rand(3, 30, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
KINDS = ["layer", "ensemble", "computer", "classifier", "auto_fit"]
WIRING = ("link_target", "link_source", "link_inhibitory", "excitatory")


@functools.cache
def built(kind, seed):
    layer, readout = varied_layer(size=12, seed=seed), eirc.RidgeReadout(12, 2, 1e-3).double()
    if kind == "ensemble":
        return eirc.EIReservoirEnsemble([layer, varied_layer(size=12, seed=9)]).fit(X, X, 2, 1e-3)
    if kind == "computer":
        return eirc.ReservoirComputer(layer, readout).fit(X, X, 2)
    if kind == "classifier":
        return eirc.ReservoirClassifier(layer, readout).fit(X, [0, 1, 0])
    return layer if kind == "layer" else eirc.auto_fit(X.cumsum(1), hidden_size=12, seed=seed)


def answer(model):
    outputs = model.predict(X) if isinstance(model, eirc.EIReservoirEnsemble) else model(X)
    return outputs if torch.is_tensor(outputs) else outputs[0]


def with_one(value, number):
    edited = value.clone().contiguous()
    edited.view(-1)[edited.numel() // 2] = number
    return edited


# These keep a value's meaning, so the state must load and answer as before.
HARMLESS = {
    "float64": lambda v: v.double(),
    "wide integers": lambda v: v if v.is_floating_point() else v.long(),
    "bytes of 255": lambda v: v.to(torch.uint8) * 255 if v.dtype == torch.bool else v,
    "strided": lambda v: torch.stack([v, v], -1)[..., 0],
    "parameter": lambda v: torch.nn.Parameter(v.clone(), v.is_floating_point()),
    "averaged": lambda v: 0.9 * v + (1 - 0.9) * v,
}
HARMFUL = {
    "absent": None,
    "list": lambda v: v.tolist(),
    "none": lambda v: None,
    "shorter": lambda v: v[..., 1:] if v.dim() else v.expand(2),
    "extra axis": lambda v: v[None],
    "scalar": lambda v: v.flatten()[0],
    "empty": lambda v: v.flatten()[:0],
    "complex": lambda v: v.to(torch.complex64),
    "sparse": lambda v: v.to_sparse(),
    "bool": lambda v: v.bool(),
    "nan": lambda v: with_one(v.double(), torch.nan),
    "infinite": lambda v: with_one(v.double(), torch.inf),
    "negative": lambda v: with_one(v.double(), -3),
    "huge": lambda v: with_one(v.long(), 2**32 + 1),
    "fraction": lambda v: v + 0.5,
    "reversed": lambda v: v.flip(-1) if v.dim() else -1 * v,
}


@settings(max_examples=600)
@given(st.sampled_from(KINDS), st.sampled_from([*HARMLESS, *HARMFUL]), st.booleans(), st.data())
def test_a_mutated_state_loads_right_or_changes_nothing(kind, mutation, assign, data):
    source, model = built(kind, 0), copy.deepcopy(built(kind, 1))
    state, before = copy.deepcopy(source.state_dict()), copy.deepcopy(model.state_dict())
    key, change = data.draw(st.sampled_from(list(state))), (HARMLESS | HARMFUL)[mutation]
    assume(change or key != "_extra_state")  # torch itself reports that one as missing
    value = state.pop(key)
    if change is not None:
        state[key] = change(value)
    with warnings.catch_warnings(action="ignore"):
        try:
            model.load_state_dict(state, assign=assign)
        except RuntimeError as error:
            assert mutation not in HARMLESS
            assert "cannot load the" in str(error)
            assert same_state(model, before)
            return
        outputs = answer(model)
    if mutation in HARMLESS or key.endswith(WIRING):
        close(outputs, answer(source), 1e-6)
    assert outputs.isfinite().all()


@pytest.mark.parametrize("assign", [False, True])
def test_bytes_for_the_inhibitory_flags_adapt_like_bools(assign):
    layer, equations = varied_layer(seed=1), Equations(varied_layer())
    state = varied_layer().state_dict()
    state["link_inhibitory"] = state["link_inhibitory"].to(torch.uint8) * 255
    layer.load_state_dict(state, assign=assign)
    layer.adapt(X)
    equations.adapt(X)
    close(layer.weight_matrix(), equations.weight)


def moving_average(first, second, decay=0.9):
    return {key: decay * first[key] + (1 - decay) * second[key] for key in first}


@pytest.mark.parametrize("kind", KINDS)
def test_a_state_averaged_with_itself_loads_unchanged(kind):
    state, model = built(kind, 0).state_dict(), copy.deepcopy(built(kind, 1))
    model.load_state_dict(moving_average(state, state))
    close(answer(model), answer(built(kind, 0)), 1e-6)


@pytest.mark.parametrize("through", ["state_dict", "buffers", "data"])
def test_averaging_in_place_keeps_the_wiring(through):
    layer = varied_layer(size=200)
    average = pickle.loads(pickle.dumps(layer)).float().double()
    values = {
        "state_dict": lambda module: module.state_dict().values(),
        "buffers": lambda module: module.buffers(),
        "data": lambda module: [buffer.data for buffer in module.buffers()],
    }[through]
    for old, new in zip(values(average), values(layer), strict=True):
        old.copy_(0.9 * old + (1 - 0.9) * new)
    close(average.weight_matrix(), layer.weight_matrix(), 1e-7)


def test_truncated_or_blended_wiring_is_noticed():
    layer = varied_layer(size=200)
    state, other = layer.state_dict(), varied_layer(size=200, seed=1).state_dict()
    truncated = state | {"link_source": moving_average(state, state)["link_source"].int()}
    assert not torch.equal(truncated["link_source"], state["link_source"])
    floats = {k: v for k, v in moving_average(state, other).items() if state[k].is_floating_point()}
    for damaged in (truncated, state | floats):
        with pytest.raises(RuntimeError, match="links are damaged"):
            layer.load_state_dict(damaged)
    with pytest.raises(RuntimeError, match="different wiring cannot be averaged"):
        layer.load_state_dict(moving_average(state, other))
    with pytest.raises(ValueError, match="different wiring cannot be averaged"):
        layer.link_source.copy_(moving_average(state, other)["link_source"])

    del truncated["wiring_checksum"]  # as in the first format
    with pytest.warns(UserWarning, match="probably damaged"):
        layer.load_state_dict(truncated)


def test_saved_states_hold_plain_tensors():
    file = io.BytesIO()
    torch.save(built("auto_fit", 0).state_dict(), file)
    file.seek(0)
    assert {type(value) for value in torch.load(file, weights_only=True).values()} == {torch.Tensor}


def test_a_state_without_values_is_refused_but_fills_a_meta_layer():
    layer, empty = varied_layer(), varied_layer(device="meta")
    with pytest.raises(RuntimeError, match="meta device"):
        layer.load_state_dict(empty.state_dict())
    empty.load_state_dict(layer.state_dict(), assign=True)
    close(empty(X)[0], varied_layer()(X)[0])


def test_a_handle_removes_the_hook_from_deep_copies_too():
    layer = varied_layer()
    handle, before = layer.register_adaptation_hook(), layer.weight_matrix()
    twin, unpickled = copy.deepcopy(copy.deepcopy(layer)), pickle.loads(pickle.dumps(layer))
    handle.remove()
    unpickled.remove_adaptation_hooks()
    for each in (layer, twin, unpickled):
        each(rand(20, 2))
        assert torch.equal(each.weight_matrix(), before)
