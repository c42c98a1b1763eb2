"""Devices other than the CPU. Fake tensors have a device and a shape but no values, so they catch
mixed devices and reads on the host without a GPU."""

import pytest
import torch
from equations import close, rand, varied_layer
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.utils.rnn import pack_sequence
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_eirc import EIReservoirEnsemble, ReservoirComputer, RidgeReadout
from torch_eirc.functional._network import precise_device
from torch_eirc.kernels import _portable

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
needs_mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs Apple's MPS")


class Unguarded(TorchFunctionMode):
    """A CPU build of torch refuses these few methods on fake CUDA tensors. This checks that their
    arguments share a device, and takes the result's shape from fake CPU tensors."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        guarded = ("__getitem__", "__setitem__", "__invert__", "copy_", "contiguous")
        if getattr(function, "__name__", "") not in guarded or not arguments[0].is_cuda:
            return function(*arguments, **options or {})
        assert all(leaf.is_cuda for leaf in tree_leaves(arguments) if torch.is_tensor(leaf))
        result = function(*tree_map_only(torch.Tensor, torch.Tensor.cpu, arguments))
        return None if result is None else result.to(arguments[0].device)


def every_path(device, series, ridge=1e-2, **options):
    """Results of the public methods of the layer, readout, computer and ensemble."""
    series = series.to(device)
    layers = [varied_layer(seed=k, device=device, dtype=series.dtype, **options) for k in range(2)]
    layer, ensemble = layers[0], EIReservoirEnsemble(layers)
    results = [*layer(series), layer.adapt(series), layer.local_balance()]
    layer.design(series.mean((0, 1)))
    layer.design(0.5)
    with layer.register_adaptation_hook():
        results += [*layer(series, results[1]), layer.weight_matrix()]

    readout = RidgeReadout(37, 2, ridge, device=device, dtype=series.dtype)
    readout.update(results[0], series, series.select(2, 0) > 0.2, forgetting=0.99)
    results += [readout.solve()(results[0]), readout.weight]

    model = ReservoirComputer(layer, readout).fit(series, series, washout=3)
    results += [*model(series), model.forecast(series, 4), *model.partial_fit(series, series)]
    driven = ReservoirComputer(layer, RidgeReadout(39, 1, ridge, device=device, dtype=series.dtype))
    driven.fit(series, series.narrow(2, 0, 1))
    results.append(driven.forecast(series, 20, feedback=[0], future_inputs=series.narrow(2, 1, 1)))

    ensemble.design(0.5)
    results += [ensemble.adapt(series), *ensemble(series)]
    ensemble.fit(series, series, washout=3, ridge=ridge)
    results += [*ensemble.predict(series), ensemble.forecast(series, 4)]
    return [*results, ensemble.computer(1)(series)[0]]


@pytest.mark.parametrize("ridge", [1e-2, "auto"])
def test_public_paths_on_fake_cuda(ridge):
    shapes = [result.shape for result in every_path("cpu", rand(3, 20, 2), ridge)]
    with FakeTensorMode(), Unguarded():
        results = every_path("cuda:0", rand(3, 20, 2), ridge)
    assert {result.device.type for result in results} == {"cuda"}
    assert [result.shape for result in results] == shapes


@pytest.mark.parametrize("batch_first", [True, False])
def test_layer_and_readout_on_plain_fake_cuda(batch_first):
    with FakeTensorMode():
        layer, inputs = (
            varied_layer(device="cuda", batch_first=batch_first),
            rand(3, 9, 2).to("cuda:0"),
        )
        layer.design(0.5)
        layer.register_adaptation_hook()
        rates, state = layer(inputs, layer.adapt(inputs))
        outputs = RidgeReadout(37, 2, device="cuda").fit(rates, inputs)(rates)
    assert state.device == outputs.device == layer.link_weight.device == inputs.device
    assert outputs.shape == inputs.shape


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("uneven", [False, True])
def test_time_loops_on_fake_cuda_never_read_a_value(sparse, uneven, monkeypatch):
    # The operators hide these loops from fake tensors, so they are called directly.
    monkeypatch.setattr(_portable, "_DENSE_ENTRIES", 0 if sparse else 2**26)
    with FakeTensorMode(), Unguarded():
        network = EIReservoirEnsemble([varied_layer(device="cuda")] * 2)._network()
        shapes = (2, 3, 4, 2), (2, 3, 37), (2, 2, 39), (2, 2)
        inputs, state, weight, bias = (rand(*shape).to("cuda:0") for shape in shapes)
        lengths = torch.tensor([4, 1, 2]).to("cuda:0") if uneven else None
        rates, last = _portable.run(network, inputs, state, lengths)
        results = [
            *_portable.backward(network, rates, state, lengths, rates, last),
            *_portable.adapt(network, inputs, state, lengths),
            _portable.forecast(network, inputs, state, weight, bias, torch.arange(2).to("cuda:0")),
        ]
    assert {result.device.type for result in [rates, last, *results]} == {"cuda"}
    assert results[0].shape == results[-1].shape == inputs.shape


def test_the_product_is_chosen_by_size():
    assert _portable.prefers_dense(1, 500, 25_000)
    assert not _portable.prefers_dense(1, 20_000, 1_000_000)
    assert not _portable.prefers_dense(5000, 500, 25_000)


def test_numba_refuses_other_devices_and_mps_keeps_float64_on_the_cpu():
    with FakeTensorMode(), pytest.raises(ValueError, match="backend 'numba' runs on the CPU"):
        varied_layer("numba", device="cuda")
    assert precise_device(torch.device("mps")).type == "cpu"
    assert precise_device(torch.device("cuda", 1)) == torch.device("cuda", 1)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=needs_cuda), pytest.param("mps", marks=needs_mps)]
)
def test_the_torch_back_end_on_a_real_device_agrees_with_the_fused_one(device, sparse, monkeypatch):
    monkeypatch.setattr(_portable, "_DENSE_ENTRIES", 0 if sparse else 2**26)
    series = rand(3, 20, 2).to(torch.float32 if device == "mps" else torch.float64)
    expected = every_path("cpu", series)
    for actual, wanted in zip(every_path(device, series, backend="torch"), expected, strict=True):
        assert actual.device.type == device
        close(actual, wanted, 1e-2 if device == "mps" else 1e-8)


@needs_cuda
@pytest.mark.parametrize("size", [37, 500, 1025, 4096])
def test_triton_on_cuda_agrees_with_the_cpu_and_repeats_to_the_bit(triton_device, size):
    results = []
    for device in ("cpu", "cuda", "cuda"):
        torch.manual_seed(0)
        layer, inputs = varied_layer(size=size, device=device), rand(300, 40, 2).to(device)
        layer.design(0.5)
        rates = layer(inputs.requires_grad_())[0]
        (gradient,) = torch.autograd.grad(rates.square().mean(2).sum(), inputs)
        adapted = layer.adapt(inputs), layer.adapt(inputs[:3]), layer.link_weight
        results.append([rates, gradient, *adapted])
    for expected, first, second in zip(*results, strict=True):
        close(first, expected, 1e-8)
        assert torch.equal(first, second)


@needs_cuda
def test_every_path_through_triton_on_cuda(triton_device):
    series = rand(3, 20, 2)
    for actual, wanted in zip(every_path("cuda", series), every_path("cpu", series), strict=True):
        close(actual, wanted, 1e-8)


@needs_cuda
def test_a_cuda_graph_replays_the_layer(triton_device):
    layer, inputs = varied_layer(device="cuda"), rand(3, 20, 2).cuda()
    layer(inputs)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        rates = layer(inputs)[0]
    inputs.copy_(rand(3, 20, 2))
    graph.replay()
    close(rates, varied_layer()(inputs.cpu())[0])


@needs_cuda
def test_packed_gradients_on_cuda():
    gradients, sequences = [], [rand(n, 2).requires_grad_() for n in (3, 9, 5)]
    for device in ("cpu", "cuda"):
        packed = pack_sequence([sequence.to(device) for sequence in sequences], False)
        rates, state = varied_layer(device=device)(packed)
        gradients.append(torch.cat(torch.autograd.grad(rates.data.sum() + state.sum(), sequences)))
    close(*gradients)


@needs_cuda
@pytest.mark.parametrize("name", ["auto", "torch"])
def test_running_on_cuda_never_synchronises(name):
    layer, inputs = varied_layer(name, device="cuda"), rand(3, 20, 2).cuda()
    layer(inputs)  # a Triton kernel's first call reads the result of its trial
    torch.cuda.set_sync_debug_mode("error")
    try:
        rates = layer(inputs)[0]
    finally:
        torch.cuda.set_sync_debug_mode("default")
    close(rates, varied_layer()(inputs.cpu())[0])
