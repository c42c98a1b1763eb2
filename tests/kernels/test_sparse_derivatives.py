"""Forward mode and higher derivatives of a layer that is too sparse for a dense product."""

import pytest
import torch
from equations import close, rand, varied_layer
from torch.autograd import forward_ad
from torch.autograd.functional import hessian

from torch_eirc import EIReservoirEnsemble


def plain_loss(layer, inputs):
    """The sum of squared rates, by a dense loop that autograd follows."""
    state, loss = layer.target_rate.logit() / layer.steepness + layer.threshold, 0
    rate = layer.target_rate
    for now in inputs:
        state = layer.leak * state + layer.weight_matrix() @ rate + layer.input_weight @ now
        rate = torch.sigmoid(layer.steepness * (state - layer.threshold))
        loss = loss + rate.square().sum()
    return loss


@pytest.fixture(params=["layer", "ensemble"])
def losses(request, backend):
    """The library's loss and the plain one."""
    count = 1 if request.param == "layer" else 2
    layers = [varied_layer(backend, 400, seed=seed, degree=3) for seed in range(count)]
    model = layers[0] if count == 1 else EIReservoirEnsemble(layers)
    return (
        lambda inputs: model(inputs)[0].square().sum(),
        lambda inputs: sum(plain_loss(layer, inputs) for layer in layers),
    )


def test_forward_mode(losses):
    (ours, plain), inputs, direction = losses, rand(4, 2), rand(4, 2)
    expected = torch.func.jvp(plain, (inputs,), (direction,))[1]
    close(torch.func.jvp(ours, (inputs,), (direction,))[1], expected)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(ours(forward_ad.make_dual(inputs, direction)))[1], expected)


def test_second_derivatives(losses):
    (ours, plain), inputs = losses, rand(3, 2)
    expected = hessian(plain, inputs)
    assert expected.abs().min() > 0
    close(hessian(ours, inputs), expected)
    close(torch.func.hessian(ours)(inputs), expected)
    grad_of_grad = torch.func.grad(lambda x: torch.func.grad(ours)(x).sum())
    close(grad_of_grad(inputs), expected.sum((0, 1)))


def test_a_third_derivative(losses):
    results = []
    for loss in losses:
        inputs = torch.linspace(0, 1, 6, dtype=torch.float64).view(3, 2).requires_grad_()
        value = loss(inputs)
        for _ in range(3):
            (value,) = torch.autograd.grad(value.sum(), inputs, create_graph=True)
        results.append(value)
    close(*results)


def test_transforms_of_a_backward_pass_whose_forward_pass_had_none(losses):
    (ours, plain), inputs = losses, rand(3, 2).requires_grad_()
    loss, (expected,) = ours(inputs), torch.autograd.grad(plain(inputs), inputs)

    def pull_back(weight):
        return torch.autograd.grad(loss, inputs, weight, retain_graph=True)[0]

    weights = rand(2)
    close(torch.func.vmap(pull_back)(weights), weights.view(2, 1, 1) * expected)
    with forward_ad.dual_level():
        dual = pull_back(forward_ad.make_dual(*weights))
        close(forward_ad.unpack_dual(dual).tangent, weights[1] * expected)


@pytest.mark.parametrize("degree", [3, 50])
def test_forward_mode_of_an_exported_program(degree):
    layer, inputs, direction = varied_layer(size=400, degree=degree), rand(3, 2), rand(3, 2)
    program = torch.export.export(layer, (inputs,)).module()
    expected = torch.func.jvp(lambda x: plain_loss(layer, x), (inputs,), (direction,))[1]
    actual = torch.func.jvp(lambda x: program(x)[0].square().sum(), (inputs,), (direction,))[1]
    close(actual, expected)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="dual tensors"):
        program(forward_ad.make_dual(inputs, direction))


def test_forward_mode_when_compiled():
    torch.compiler.reset()
    layer, inputs, direction = varied_layer(size=400, degree=3), rand(3, 2), rand(3, 2)
    expected = torch.func.jvp(lambda x: plain_loss(layer, x), (inputs,), (direction,))[1]

    def derivative(x):
        return torch.func.jvp(lambda x: layer(x)[0].square().sum(), (x,), (direction,))[1]

    close(torch.compile(derivative, backend="aot_eager")(inputs), expected)
