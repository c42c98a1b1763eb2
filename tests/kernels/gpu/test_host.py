"""What a call asks of the host: a few operations at any length, and no waiting for the device."""

import runpy
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from equations import close, rand, varied_layer
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode, unset_fake_temporarily
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_eirc import EIReservoirEnsemble, EIReservoirLayer, EIReservoirLSTM, EIReservoirRNN
from torch_eirc.kernels.gpu.recurrent import _layout, _motifs
from torch_eirc.kernels.recurrent import _fused

script = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "count_launches.py"))
)
KINDS = [EIReservoirLSTM, EIReservoirRNN]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
pytestmark = pytest.mark.usefixtures("triton_device")


@pytest.mark.parametrize("carried", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_training_pass_is_at_most_60_operations_and_launches(kind, carried):
    short, long = (script.counted(script.training_pass(kind, n, carried)) for n in (2, 40))
    assert short == long and 30 < sum(long) <= 60


@pytest.mark.parametrize("action", dict(script.CALLS))
def test_a_longer_sequence_asks_no_more_of_the_host(action):
    short, long = (script.counted(script.layer_call(action, "triton", 4, n)) for n in (10, 1000))
    assert short == long and long[1] == (4 if action == "run and backward" else 2)
    assert sum(long) <= (10 if action in ("run", "run from a state", "run an ensemble") else 30)


@pytest.mark.parametrize(("batch_first", "recorded"), [(False, False), (True, True)])
def test_other_repeated_calls_of_the_layer_are_at_most_10(batch_first, recorded):
    layer = EIReservoirLayer(3, 50, backend="triton", batch_first=batch_first)
    inputs = torch.zeros(4, 5, 3, requires_grad=recorded)
    assert 2 < sum(script.counted(lambda: layer(inputs))) <= 10


def test_one_long_row_adds_two_rounds():
    weight = EIReservoirLayer(1, 500, degree=10, seed=0).weight_matrix()
    with_hub = torch.cat([weight[:1] + 1e-3, weight[1:]])
    plain, hub = (
        script.rounds(EIReservoirLayer.from_weights(each, torch.ones(500, 1), dale=False))
        for each in (weight, with_hub)
    )
    assert plain < hub <= plain + 2 < 500 / 8


class Traffic(script.Operations):
    """Notes the copies between devices. Reading a fake tensor's values raises by itself."""

    def __init__(self):
        super().__init__()
        self.waits, self.sends = [], []

    def compute(self, function, arguments, options):
        leaves = tree_leaves([arguments, options])
        places = [leaf.device if torch.is_tensor(leaf) else leaf for leaf in leaves]
        kinds = {place.type for place in places if isinstance(place, torch.device)}
        if kinds <= {"cpu"} and not any(isinstance(leaf, FakeTensor) for leaf in leaves):
            with unset_fake_temporarily():  # the batch sizes keep their values
                return function(*arguments, **options)
        result = function(*arguments, **options)
        if kinds >= {"cpu", "cuda"} and "copy" in function.__name__:
            sent = options.get("non_blocking") and result.is_cuda
            (self.sends if sent else self.waits).append(function.__name__)
        return result


def unguarded():
    """A build without CUDA refuses these methods on fake CUDA tensors, but not the operators."""

    def contiguous(tensor):
        return tensor if tensor.is_contiguous() else tensor.clone(memory_format=dense)

    def copy_(*arguments):
        return torch.ops.aten.copy_(*arguments)

    dense = torch.contiguous_format
    return mock.patch.multiple(FakeTensor, contiguous=contiguous, copy_=copy_)


@pytest.fixture
def fake_cuda():
    """Gives a function that moves modules and tensors to a fake GPU, on which `auto` is Triton."""
    mode, originals = FakeTensorMode(allow_non_fake_inputs=True), {}

    def fake(tensor):
        with unset_fake_temporarily():
            meta = torch.empty_like(tensor, device="meta")
        moved = FakeTensor(mode, meta, torch.device("cuda:0"))
        originals[id(moved)] = tensor
        return moved

    def move(model):
        if torch.is_tensor(model):
            return fake(model)
        for module in model.modules():
            for store in (module._parameters, module._buffers):
                store.update(tree_map_only(torch.Tensor, fake, dict(store)))
        return model

    def read_motifs(*given):
        given[0].cpu()  # as the real one does
        with unset_fake_temporarily():
            layout = _motifs.read_motifs(*(originals.get(id(each), each) for each in given))
        return tree_map_only(torch.Tensor, fake, layout)

    with ExitStack() as patches:
        for name, value in {
            "kernels.recurrent._fused._PLAIN": (FakeTensor, type(None)),
            "nn.state._buffers.ExactBuffer": FakeTensor,
            "nn.recurrent._triton_form.ExactBuffer": FakeTensor,
            "nn.recurrent._triton_form.read_motifs": read_motifs,
        }.items():
            patches.enter_context(mock.patch(f"torch_eirc.{name}", value))
        launch = patches.enter_context(script.launches_skipped())

        def traffic(call):
            launch.reset_mock()
            with mode, unguarded(), Traffic() as seen:
                call()
            assert launch.called
            return seen.waits, len(seen.sends)

        yield move, traffic
    _layout.layout_of.cache_clear()


@pytest.mark.parametrize(("packed", "carried"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_training_step_on_fake_cuda_never_waits(fake_cuda, kind, packed, carried, monkeypatch):
    move, traffic = fake_cuda
    model, inputs = move(kind(3, 7, 2, bidirectional=True)), torch.zeros(5, 3, 3)
    if packed:
        data, sizes, *orders = pack_padded_sequence(inputs, [2, 5, 3], enforce_sorted=False)
        inputs = PackedSequence(move(data), sizes, *map(move, orders))
    else:
        inputs = move(inputs)
    recorded = []

    def apply(call, *tensors):
        """A build without CUDA aborts if autograd records such a tensor, so this stands in."""
        context = SimpleNamespace(needs_input_grad=[False, *(t is not None for t in tensors)])
        context.save_for_backward = lambda *saved: setattr(context, "saved_tensors", saved)
        recorded.append((context, _fused._Fused.forward(context, call, *tensors)))
        return recorded[-1][1]

    monkeypatch.setattr(_fused, "is_recorded", lambda _: True)
    monkeypatch.setattr(_fused._Fused, "apply", apply)

    @torch.no_grad()
    def step():
        model(inputs, model(inputs)[1] if carried else None)
        assert len(recorded) == 4 * (1 + carried)
        while recorded:
            context, results = recorded.pop()
            grads = _fused._Fused.backward(context, *map(torch.ones_like, results))
            for grad, tensor in zip(grads[1:], context.saved_tensors[1:], strict=True):
                assert grad is tensor is None or (grad.is_cuda and grad.shape == tensor.shape)

    assert traffic(step)[0]  # the first sends the wiring
    assert traffic(step) == ([], packed * (1 + carried))  # once in each call


@pytest.mark.parametrize("members", [0, 3])
def test_a_run_on_fake_cuda_never_waits(fake_cuda, members):
    move, traffic = fake_cuda
    layer, inputs = varied_layer(), move(rand(2, 5, 2))
    model = move(EIReservoirEnsemble([layer] * members) if members else layer)
    assert bool(traffic(lambda: model(inputs))[0]) == bool(members)  # the first sends the settings
    assert traffic(lambda: model(inputs)) == ([], 0)


def never_synchronising(call):
    call()  # the first reads the trials' results, and sends the wiring
    torch.cuda.set_sync_debug_mode("error")
    try:
        return call()
    finally:
        torch.cuda.set_sync_debug_mode("default")


@needs_cuda
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_training_step_on_cuda_never_waits(kind, packed):
    found = []
    for device in ("cpu", "cuda"):
        model = kind(3, 7, 2, bidirectional=True, seed=0, device=device, dtype=torch.float64)
        inputs = torch.linspace(-1, 1, 45, dtype=torch.float64).view(5, 3, 3).to(device)
        inputs = pack_padded_sequence(inputs, [2, 5, 3], False, False) if packed else inputs

        def step(model=model, inputs=inputs):
            grads = torch.autograd.grad(model(inputs)[1][0].sum(), list(model.parameters()))
            return torch.cat([grad.flatten() for grad in grads])

        found.append(never_synchronising(step))
    close(*found)


@needs_cuda
def test_an_ensemble_on_cuda_never_waits_and_replays_in_a_graph():
    ensemble, inputs = EIReservoirEnsemble([varied_layer(seed=k) for k in range(3)]), rand(2, 9, 2)
    expected, on_device = ensemble(inputs)[0], inputs.cuda()
    ensemble.cuda()
    close(never_synchronising(lambda: ensemble(on_device)[0]), expected)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        rates = ensemble(on_device)[0]
    graph.replay()
    close(rates, expected)
