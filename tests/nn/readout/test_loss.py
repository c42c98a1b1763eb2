"""RidgeLoss against least squares in NumPy, one fold at a time."""

import numpy as np
import pytest
import torch
from equations import close, rand
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.nn.functional import one_hot
from torch.nn.utils.rnn import pack_padded_sequence

from torch_eirc import EIReservoirLayer, RidgeLoss


def by_hand(x, y, used, fold, ridge):
    x, y, used, fold = (np.asarray(part) for part in (x, y, used, fold))
    squares = []
    for k in np.unique(fold[used]):
        fitted, held, size = used & (fold != k), used & (fold == k), x.shape[-1]
        if fitted.any():
            design = np.block(
                [
                    [x[fitted], np.ones((fitted.sum(), 1))],
                    [ridge**0.5 * np.eye(size), np.zeros((size, 1))],
                ]
            )
            wanted = np.vstack([y[fitted], np.zeros((size, y.shape[-1]))])
            solution = np.linalg.lstsq(design, wanted, rcond=None)[0]
            squares.append((x[held] @ solution[:-1] + solution[-1] - y[held]) ** 2)
    return np.concatenate(squares).mean() if squares else 0.0


@given(
    count=st.integers(1, 9),
    steps=st.integers(2, 9),
    size=st.sampled_from([1, 4, 30, 90]),
    outputs=st.integers(1, 3),
    folds=st.integers(2, 5),
    kept=st.sampled_from([0.0, 0.2, 0.7, 1.0]),
)
def test_values_in_the_primal_and_the_dual(count, steps, size, outputs, folds, kept):
    x, y, used = (
        5 + rand(count, steps, size),
        rand(count, steps, outputs),
        rand(count, steps) < kept,
    )
    fold = (torch.arange(count) % folds).unsqueeze(1).expand(-1, steps)
    if count == 1:
        fold = torch.arange(steps).unsqueeze(0) // -(-steps // min(folds, steps))
    expected = by_hand(x, y, used, fold, 0.03)
    x[~used], y[~used] = torch.nan, torch.inf
    loss = RidgeLoss(0.03, folds=folds)(x.requires_grad_(), y, used)
    close(loss, expected, 1e-9)
    (grad,) = torch.autograd.grad(loss, x)
    assert grad.isfinite().all() and not grad[~used].any()


@pytest.mark.parametrize("size", [5, 60])
def test_auto_takes_the_best_of_its_ridges_at_any_scale(size):
    x = rand(22, size)
    y, used, fold = x[:, :2] + 0.1 * rand(22, 2), np.ones(22, bool), np.arange(22) % 4
    unit = (x - x.mean(0)).square().sum().item() / size
    expected = min(by_hand(x, y, used, fold, unit * 10.0**power) for power in (-8, -6, -4, -2, 0))
    for scale in (1e-9, 1, 1e9):
        close(RidgeLoss()(scale * (x + 3), y), expected, 1e-7)


@pytest.mark.parametrize("ridge", ["auto", 0.1])
@pytest.mark.parametrize("shape", [(5, 4, 3), (5, 2, 14), (1, 13, 2), (9, 3)])
def test_gradcheck(ridge, shape):
    x, y = rand(*shape).requires_grad_(), rand(*shape[:-1], 2).requires_grad_()
    mask = rand(*shape[:-1]) > 0.1
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x, y: RidgeLoss(ridge)(x, y, mask), (x, y), fast_mode=True)


def test_packed_input_is_masked_input():
    x, y, lengths = rand(5, 9, 3), rand(5, 9), torch.tensor([4, 9, 2, 9, 7])
    expected = RidgeLoss()(x, y, torch.arange(9) < lengths[:, None])
    packed = [pack_padded_sequence(part, lengths, True, False) for part in (x, y)]
    close(RidgeLoss()(*packed), expected)
    close(RidgeLoss()(packed[0], y), expected)


@pytest.mark.parametrize("shape", [(30,), (6, 5)])
def test_labels_are_one_hot_rows(shape):
    x, labels = rand(*shape, 4), torch.randint(-1, 3, shape) * 2
    expected = 5 * RidgeLoss()(x, one_hot(labels.clamp(min=0), 5).double(), labels >= 0)
    for loss in (RidgeLoss(), RidgeLoss(classes=7)):
        close(loss(x, labels), expected)
        torch.compiler.reset()
        close(torch.compile(loss, fullgraph=True, backend="eager")(x, labels), expected)


@pytest.mark.parametrize("ridge", ["auto", 0])
@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize("kind", ["duplicated", "constant", "zero"])
def test_useless_neurons_leave_the_gradient_finite(ridge, count, kind):
    x, y = torch.rand(count, 1, 3), torch.rand(count, 1)
    features = {
        "duplicated": torch.cat([x, x, 0 * x + 0.3], 2),
        "constant": torch.full((count, 1, 9), 0.3),
        "zero": torch.zeros(count, 1, 9),
    }[kind].requires_grad_()
    loss = RidgeLoss(ridge)(features, y)
    assert loss.isfinite() and torch.autograd.grad(loss, features)[0].isfinite().all()
    if kind != "duplicated":  # then each fold is predicted by the others' mean
        close(loss, by_hand(0 * x, y[..., None], y < 2, torch.arange(count)[:, None] % 4, 1), 1e-3)


@pytest.mark.parametrize("size", [3, 50])
def test_compile_and_autocast(size):
    x, y = torch.rand(6, 5, size, requires_grad=True), torch.rand(6, 5)
    torch.compiler.reset()
    compiled = torch.compile(RidgeLoss(), fullgraph=True, backend="aot_eager")
    with torch.autocast("cpu", torch.bfloat16):
        losses = [RidgeLoss()(x, y), compiled(x, y)]
        assert RidgeLoss()(x.bfloat16(), y).dtype == torch.float32
    expected = RidgeLoss()(x, y)
    for loss in losses:
        close(loss, expected, 1e-6)
    close(*(torch.autograd.grad(loss, x)[0] for loss in (losses[1], expected)), 1e-6)


@pytest.mark.parametrize("size", [3, 50])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_it_reads_no_value_on_the_host(size, dtype):
    with torch.device("meta"):
        x, y = torch.empty(6, 5, size, requires_grad=True), torch.empty(6, 5, dtype=dtype)
        mask = torch.empty(6, 5, dtype=torch.bool)
    loss = RidgeLoss()(x, y, mask)
    assert loss.shape == () and torch.autograd.grad(loss, x)[0].is_meta


@pytest.mark.parametrize("size", [3, 50])
@pytest.mark.parametrize("dtype", [torch.float32, torch.int64])
def test_it_stays_on_a_fake_gpu(size, dtype):
    with FakeTensorMode():  # which raises where a value is read, or devices are mixed
        x, y = torch.empty(6, 5, size, device="cuda"), torch.empty(6, 5, dtype=dtype, device="cuda")
        loss = RidgeLoss()(x, y, torch.empty(6, 5, dtype=torch.bool, device="cuda"))
    assert loss.is_cuda and loss.shape == ()


def test_torch_func_gives_the_gradients_of_autograd():
    x, y = rand(2, 6, 5, 3), rand(6, 5)
    expected = [torch.autograd.grad(RidgeLoss()(one, y), one)[0] for one in x.requires_grad_()]
    close(torch.func.vmap(torch.func.grad(lambda x: RidgeLoss()(x, y)))(x), torch.stack(expected))


def test_an_encoder_finds_the_channel_that_matters():
    encoder, layer = torch.nn.Linear(8, 1), EIReservoirLayer(1, 40, input_spread=0.3, seed=0)
    optimizer = torch.optim.Adam(encoder.parameters(), 0.03)
    for _ in range(60):
        inputs = torch.randn(8, 40, 8)
        loss = RidgeLoss()(layer(encoder(inputs))[0][:, 5:], inputs[:, 3:-2, 4])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.05 and encoder.weight[0, 4].abs() > 0.97 * encoder.weight.norm()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RidgeLoss(-1), "ridge"),
        (lambda: RidgeLoss(folds=1), "folds"),
        (lambda: RidgeLoss()(rand(1, 5), rand(1)), "at least two samples"),
        (lambda: RidgeLoss()(rand(1, 1, 5), rand(1, 1)), "at least two samples"),
        (lambda: RidgeLoss()(rand(0, 4, 5), rand(0, 4)), "at least two samples"),
        (lambda: RidgeLoss()(rand(5), rand(5)), r"shape \(B, T, N\) or \(B, N\)"),
        (lambda: RidgeLoss()((rand(4, 5), None), rand(4)), "first of a layer's results"),
        (lambda: RidgeLoss()(rand(4, 6, 5), torch.arange(4)), "pool the features"),
        (lambda: RidgeLoss()(rand(4, 5), rand(4), rand(5) > 0), "mask: expected shape"),
        (lambda: RidgeLoss()(rand(4, 5), rand(4).to("meta")), "targets: expected device"),
        (lambda: RidgeLoss(classes=3)(rand(4, 5), torch.arange(4)), "labels below 3"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
