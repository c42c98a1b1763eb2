import copy
import pickle
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from equations import Equations, close, rand, same_state, varied_layer

from torch_eirc import EIReservoirLayer, ReservoirComputer, RidgeReadout


def blank(**options):
    return ReservoirComputer(
        varied_layer(**options), RidgeReadout(37, 2, 1e-3, dtype=torch.float64)
    )


@pytest.fixture
def model():
    model = blank()
    model.layer.design(0.5)
    return model.fit(rand(80, 2), rand(80, 2))


@pytest.mark.parametrize(
    "route", ["state_dict", "assign", "safetensors", "deepcopy", "pickle", "save"]
)
def test_a_copy_answers_and_keeps_learning_alike(model, route, tmp_path):
    other, path = blank(seed=9, degree=4, steepness=9, adaptation_rate=0.5), tmp_path / "model"
    other.layer(rand(5, 2))
    if route in ("state_dict", "assign"):
        torch.save(model.state_dict(), path)
        other.load_state_dict(torch.load(path, weights_only=True), assign=route == "assign")
    elif route == "safetensors":
        safetensors.torch.save_file(model.state_dict(), path)
        other.load_state_dict(safetensors.torch.load_file(path))
    elif route == "save":
        model.save(path)
        other = ReservoirComputer.load(path)
    else:
        other = copy.deepcopy(model) if route == "deepcopy" else pickle.loads(pickle.dumps(model))
    inputs = rand(20, 2)
    assert torch.equal(other.forecast(inputs, 5), model.forecast(inputs, 5))
    for each in (model, other):
        each.partial_fit(inputs, inputs, adapt=True)
    assert same_state(other, model.state_dict())


def test_own_weights_and_time_first_survive_saving(tmp_path):
    layer = EIReservoirLayer.from_weights(
        torch.randn(6, 6), torch.rand(6, 1), dale=False, batch_first=False
    )
    inputs = torch.rand(30, 2, 1)
    model = ReservoirComputer(layer, RidgeReadout(6, 1, "auto", bias=False)).fit(inputs, inputs)
    model.save(tmp_path / "model.pt")
    generator = torch.get_rng_state()
    assert torch.equal(ReservoirComputer.load(tmp_path / "model.pt")(inputs)[0], model(inputs)[0])
    assert torch.equal(torch.get_rng_state(), generator)


def test_a_copied_hook_adapts_the_copy_alone():
    layer, inputs = varied_layer(), rand(20, 2)
    layer.register_adaptation_hook()
    twin, before = pickle.loads(pickle.dumps(copy.deepcopy(layer))), layer.weight_matrix()
    twin(inputs)
    assert torch.equal(layer.weight_matrix(), before)
    layer.adapt(inputs)
    assert torch.equal(twin.weight_matrix(), layer.weight_matrix())


def test_no_change_of_the_weights_leaves_a_stale_copy(backend):
    layer, inputs = varied_layer(backend), rand(9, 2)
    for change in [
        lambda: None,
        lambda: layer.adapt(inputs),
        lambda: layer.design(0.2),
        lambda: layer.load_state_dict(varied_layer(seed=4).state_dict()),
        lambda: layer.float().double(),
        lambda: layer.link_weight.data.mul_(0.9),
        lambda: layer.input_weight.numpy().fill(0.1),
        lambda: setattr(layer, "steepness", 3.0),
    ]:
        change()
        close(layer(inputs)[0], Equations(layer).run(inputs)[0])


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("format_version", torch.tensor(99), "version 99.*upgrade"),
        ("leak", torch.zeros(5), "size mismatch for leak"),
        ("link_source", None, "lacks link_source"),
        ("link_source", lambda old: old + 30, "links are damaged"),
    ],
)
def test_a_bad_state_is_refused_whole(key, value, message):
    layer, state = varied_layer(), varied_layer(seed=1).state_dict()
    saved, old = layer.state_dict(), state.pop(key)
    if value is not None:
        state[key] = value(old) if callable(value) else value
    with pytest.raises(RuntimeError, match=message):
        layer.load_state_dict(state)
    assert same_state(layer, saved)


def test_loading_loosely_skips_an_absent_part_and_reports_it(model):
    other, state = blank(seed=2), model.state_dict()
    part = {key: value for key, value in state.items() if key.startswith("layer.")}
    result = other.load_state_dict(part | {"layer.extra": torch.ones(1)}, strict=False)
    assert same_state(other.layer, model.layer.state_dict())
    assert not other.readout.fitted
    assert "readout.weight" in result.missing_keys
    assert result.unexpected_keys == ["layer.extra"]


def test_a_new_process_gives_the_same_forecast(model, tmp_path):
    model.save(tmp_path / "model.pt")
    script = (
        "import torch, torch_eirc\n"
        "model = torch_eirc.ReservoirComputer.load('model.pt')\n"
        "torch.save(model.forecast(torch.ones(9, 2) / 2, 20), 'forecast.pt')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=600)
    assert torch.equal(
        torch.load(tmp_path / "forecast.pt"), model.forecast(torch.ones(9, 2) / 2, 20)
    )


@pytest.mark.parametrize("damage", ["truncated", "flipped", "text", "empty", "foreign", "newer"])
def test_a_bad_file_gets_a_clear_error(model, damage, tmp_path):
    path = tmp_path / "model.pt"
    model.save(path)
    data = bytearray(path.read_bytes())
    if damage == "foreign":
        torch.save(torch.nn.Linear(2, 2).state_dict(), path)
    elif damage == "newer":
        torch.save(torch.load(path) | {"version": 99}, path)
    elif damage == "flipped":
        data[data.index(model.readout.weight.numpy().tobytes())] ^= 1
        path.write_bytes(data)
    else:
        path.write_bytes({"truncated": data[:-200], "text": b"a,b\n1,2\n", "empty": b""}[damage])
    with pytest.raises(ValueError, match=r"model\.pt (is|has format version 99)"):
        ReservoirComputer.load(path)


def test_a_failed_save_keeps_the_old_file(model, tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    path.write_text("old")

    def full_disk(content, file):
        file.write(b"part")
        raise OSError("no space left")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        model.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
