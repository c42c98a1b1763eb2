"""What the torch back end does for the sake of GPUs, watched on the CPU."""

import weakref

import numpy as np
import pytest
import torch
from equations import Equations, close, rand, varied_layer
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_eirc import EIReservoirEnsemble, EIReservoirLayer
from torch_eirc.functional import _network
from torch_eirc.kernels import _portable, _product
from torch_eirc.nn.state._buffers import network_of


class Watch(TorchDispatchMode):
    """Notes the operations that run, and the most bytes that their results hold at once."""

    def __init__(self):
        super().__init__()
        self.names, self.peak, self._alive = [], 0, weakref.WeakSet()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        self.names.append(function.overloadpacket.__name__)
        if not function.is_view:
            self._alive |= {t.untyped_storage() for t in tree_leaves(result) if torch.is_tensor(t)}
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self._alive))
        return result


@pytest.fixture
def longest_bags(monkeypatch):
    lengths = []

    def spy(indices, table, starts, **options):
        lengths.append(int(starts.diff(append=torch.tensor([len(indices)])).max()))
        return torch.nn.functional.embedding_bag(indices, table, starts, **options)

    monkeypatch.setattr(_product, "embedding_bag", spy)
    monkeypatch.setattr(_network, "embedding_bag", spy)
    return lengths


def test_spare_links_do_not_pile_up_in_one_bag(longest_bags):
    layers = [varied_layer("torch", 600, degree=degree) for degree in (2, 8)]
    ensemble, inputs = EIReservoirEnsemble(layers), rand(5, 2).requires_grad_()
    assert (ensemble.link_target[0] == 599).sum() > 3000
    rates = ensemble(inputs)[0]
    rates.sum().backward()
    ensemble.adapt(inputs)
    assert len(longest_bags) == 15
    assert max(longest_bags) < 30
    for member, layer in enumerate(layers):
        expected = Equations(layer)
        close(rates[member], expected.run(inputs.detach())[0])
        expected.adapt([inputs.detach()])
        close(ensemble.member(member).weight_matrix(), expected.weight)


def test_links_in_any_order_give_the_same_sparse_product():
    layer, inputs = varied_layer("torch", 400, degree=3), rand(5, 2)
    expected, order = Equations(layer).run(inputs)[0], torch.randperm(len(layer.link_weight))
    for name in ("link_target", "link_source", "link_weight", "link_inhibitory"):
        setattr(layer, name, getattr(layer, name)[order])
    close(layer(inputs)[0], expected)


def test_results_are_never_held_twice():
    network = network_of(varied_layer(channels=37))
    inputs, state = rand(1, 8, 100, 37), rand(1, 8, 37)
    with Watch() as forward:
        rates, last = _portable.run(network, inputs, state, None)
    with Watch() as backward:
        _portable.backward(network, rates, state, None, rates, last)
    for watch in (forward, backward):
        assert rates.nbytes <= watch.peak < 1.3 * rates.nbytes


def test_ordered_row_sums_add_first_to_last(longest_bags):
    layers = [varied_layer(size=600, degree=degree) for degree in (2, 8)]
    network = EIReservoirEnsemble(layers)._network()
    expected = np.zeros((2, 600))
    for member in range(2):
        np.add.at(expected[member], network.link_target[member], network.link_weight[member])
    close(_network.ordered_row_sums(network, network.link_weight), expected, 0)
    assert max(longest_bags) < 30


def test_design_on_cuda_uses_no_sum_of_unfixed_order():
    with FakeTensorMode():
        layer = varied_layer(device="cuda")
        with Watch() as watch:
            layer.design(0.5)
            layer.local_balance()
    assert any("embedding_bag" in name for name in watch.names)
    assert not {"scatter_add", "scatter_add_", "index_add", "index_add_"} & set(watch.names)


def test_without_float64_a_forecast_visits_the_host_once_and_stays_accurate(monkeypatch):
    layer = EIReservoirLayer(1, 200, seed=0, steepness=4.0, input_spread=0.001)
    layer.design(0.5)
    network, inputs = network_of(layer), torch.full((1, 1, 30, 1), 0.4)
    state = layer(inputs[0])[1][None]
    # Large weights that cancel, as a ridge solution's do.
    weight = 100 * torch.randn(1, 1, 201).sort().values
    weight[..., -1] = 0
    bias = 0.5 - 0.5 * weight.sum(2)
    arguments = inputs, state, weight, bias, torch.tensor([0])
    precise = [t.double() if t.is_floating_point() else t for t in arguments]
    expected = _portable.forecast(network.cast(torch.float64), *precise)
    with_float64 = _portable.forecast(network, *arguments)

    visits, read_out = [], _portable.read_out
    monkeypatch.setattr(_portable, "precise_device", lambda device: torch.device("meta"))
    monkeypatch.setattr(_portable, "read_out", lambda *parts: visits.append(1) or read_out(*parts))
    actual = _portable.forecast(network, *arguments)
    assert len(visits) == 1
    assert expected.std() > 1e-3
    close(actual, expected, 2 * float((with_float64 - expected).abs().max()))
