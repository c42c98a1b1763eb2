"""Count what each back end asks of a device in one call. It needs no GPU.

An operation is a call to torch that computes something, so not a view or an empty tensor. On a GPU
most are one launch, and a sort is several.
"""

from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_eirc import EIReservoirLayer, EIReservoirLSTM
from torch_eirc.kernels import _portable
from torch_eirc.kernels.gpu import _choice, _fused, _launch
from torch_eirc.kernels.gpu.recurrent._block import BlockPass
from torch_eirc.nn.state._buffers import network_of

SIZE, STEPS = 500, 1000
CALLS = [("run", 32), ("backward", 32), ("adapt", 1), ("adapt", 32), ("forecast", 1)]


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        self.count += not (function.is_view or "empty" in name or name == "_unsafe_view")
        return function(*arguments, **options or {})


def arguments_of(loop, batch, steps):
    inputs, state = torch.zeros(1, batch, steps, 1), torch.zeros(1, batch, SIZE)
    if loop == "backward":
        rates = torch.zeros(1, batch, steps, SIZE)
        return rates, state, None, rates, state
    if loop == "forecast":
        return inputs, state, torch.zeros(1, 1, SIZE + 1), torch.zeros(1, 1), torch.tensor([0])
    return inputs, state, None


def count(loops, loop, batch, steps=STEPS):
    """Torch operations and Triton launches."""
    network = network_of(EIReservoirLayer(1, SIZE, seed=0))
    arguments = arguments_of(loop, batch, steps)
    with mock.patch.object(_launch.Launcher, "__call__") as launch, Operations() as operations:
        getattr(loops, loop)(network, *arguments)
    return operations.count, launch.call_count


def count_lstm(steps=STEPS):
    """The same for a whole call of one layer of `EIReservoirLSTM`, and its backward pass."""
    lstm, inputs = EIReservoirLSTM(8, SIZE, backend="triton"), torch.zeros(steps, 32, 8)
    wanted, grad = [inputs.requires_grad_(), *lstm.parameters()], torch.zeros(steps, 32, SIZE)
    with (
        mock.patch.object(_launch, "launch") as launch,
        mock.patch.object(_choice, "triton_block_pass", lambda *_: BlockPass),
        mock.patch("torch_eirc.kernels.recurrent._lstm.is_unobserved", lambda _: True),
    ):
        lstm(inputs)  # the first call sends the wiring to the device
        launch.reset_mock()
        with Operations() as operations:
            torch.autograd.grad(lstm(inputs)[0], wanted, grad)
    return operations.count, launch.call_count


def main():
    print(f"{STEPS:,} steps of {SIZE} neurons")
    for loop, batch in CALLS:
        plain, _ = count(_portable, loop, batch)
        operations, launches = count(_fused, loop, batch)
        print(
            f"{loop}, batch {batch}: torch {plain:,} operations; "
            f"triton {operations} operations and {launches:,} launches"
        )
    print(
        "EIReservoirLSTM, forward and backward: {} operations and {} launches".format(*count_lstm())
    )


if __name__ == "__main__":
    main()
