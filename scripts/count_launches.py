"""Count what each back end asks of a device in one call. It needs no GPU.

An operation is a call to torch that computes something, so not a view or an empty tensor. On a GPU
most are one launch, and a sort is several. Calls are counted whole, from the module down.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_eirc import EIReservoirEnsemble, EIReservoirLayer, EIReservoirLSTM, EIReservoirRNN
from torch_eirc.kernels.gpu import _choice, _launch
from torch_eirc.nn.execution._chunks import runner_of
from torch_eirc.nn.state._buffers import network_of

SIZE, STEPS = 500, 1000
CALLS = [
    ("run", 32),
    ("run from a state", 32),
    ("run an ensemble", 1),
    ("run and backward", 32),
    ("adapt", 1),
    ("adapt", 32),
    ("forecast", 1),
]


class Operations(TorchDispatchMode):
    """It looks inside the library's operators."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.namespace == "torch_eirc":
            with self:
                key = torch.DispatchKey.CompositeExplicitAutograd
                return function.redispatch(torch.DispatchKeySet(key), *arguments, **options or {})
        name = function.overloadpacket.__name__
        self.count += not (function.is_view or "empty" in name or name == "_unsafe_view")
        return self.compute(function, arguments, options or {})

    def compute(self, function, arguments, options):
        return function(*arguments, **options)


@contextmanager
def launches_skipped():
    """Gives a mock that counts them. The library is not told that a mode watches it."""
    with ExitStack() as patches:
        for module in ("kernels.recurrent._fused", "nn.state._kept"):
            patches.enter_context(mock.patch(f"torch_eirc.{module}.is_observed", lambda: False))
        patches.enter_context(mock.patch.object(_choice, "_is_trusted", lambda *_: True))
        yield patches.enter_context(mock.patch.object(_launch, "launch"))


def counted(call, repeated=True):
    """Torch operations and Triton launches."""
    with launches_skipped() as launch:
        if repeated:
            call()
            launch.reset_mock()
        with Operations() as operations:
            call()
    return operations.count, launch.call_count


def layer_call(action, backend, batch, steps=STEPS):
    layer = EIReservoirLayer(1, SIZE, seed=0, backend=backend)
    inputs, state = torch.zeros(batch, steps, 1), torch.zeros(batch, SIZE)
    if action == "run an ensemble":
        ensemble = EIReservoirEnsemble([layer] * 4)
        return lambda: ensemble(inputs)
    if action == "run and backward":
        inputs, grad = inputs.requires_grad_(), torch.zeros(batch, steps, SIZE)
        return lambda: torch.autograd.grad(layer(inputs)[0], inputs, grad)
    if action == "forecast":
        given = inputs[None], state[None], torch.zeros(1, 1, SIZE), torch.zeros(1, 1), [0]
        return lambda: runner_of(layer).closed_loop(*given)
    if action == "adapt":
        return lambda: layer.adapt(inputs)
    return lambda: layer(inputs, state if action == "run from a state" else None)


def on_triton(kind, *sizes, **options):
    """An `EIReservoirLSTM` or an `EIReservoirRNN`."""
    model = kind(*sizes, **options)
    for module in model.modules():
        if hasattr(module, "backend"):
            module.backend = "triton"
    return model


def training_pass(kind, steps=STEPS, carried=False):
    """Forward and backward through one layer and direction, perhaps from a first state."""
    model, inputs = on_triton(kind, 8, SIZE), torch.zeros(steps, 32, 8)
    widths = SIZE, getattr(model, "neurons", SIZE)
    state = [torch.zeros(1, 32, width, requires_grad=True) for width in widths] if carried else []
    wanted, grad = [inputs.requires_grad_(), *model.parameters()], torch.zeros(steps, 32, SIZE)

    def call():
        outputs = model(inputs, state or None)[0]
        torch.autograd.grad(outputs, [*wanted, *state], grad, allow_unused=True)

    return call


def rounds(layer):
    """In a step of the layer's kernels, where each tail's sum over the block counts as one."""
    network = network_of(layer)
    variant, layout = _launch.Variant.of(network), _launch.Launcher(network).layout
    (depth, tailed), tile = layout.extents[0].tolist(), variant.levels * variant.block
    tails = layout.tails[0].diff()[:tailed].tolist()
    return -(-depth // variant.levels) + sum(2 * -(-length // tile) for length in tails)


def main():
    print(f"{STEPS:,} steps of {SIZE} neurons; Triton's operations + launches")
    for action, batch in CALLS:
        plain, _ = counted(layer_call(action, "torch", batch), repeated=False)
        first = "{} + {:,}".format(*counted(layer_call(action, "triton", batch), repeated=False))
        again = "{} + {:,}".format(*counted(layer_call(action, "triton", batch)))
        print(f"{action}, batch {batch}: torch {plain:,}; Triton at first {first}, then {again}")
    for kind in (EIReservoirLSTM, EIReservoirRNN):
        counts = [counted(training_pass(kind, carried=carried)) for carried in (False, True)]
        with torch.autocast("cpu", torch.bfloat16):
            counts.append(counted(training_pass(kind, 2)))
        words = "{} + {}; from a state {} + {}; under autocast {} + {}"
        print(f"{kind.__name__}, forward and backward:", words.format(*sum(counts, ())))
    for size in (500, 1000, 2000, 4000):
        print(f"{size:,} neurons: {rounds(EIReservoirLayer(1, size, seed=0))} rounds a step")


if __name__ == "__main__":
    main()
