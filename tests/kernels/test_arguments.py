"""The operators refuse, or convert, whatever a kernel would misread."""

import pytest
import torch
from equations import Equations, close, rand, varied_layer
from hypothesis import given
from hypothesis import strategies as st

BUFFERS = [
    *("link_target", "link_source", "link_weight", "link_inhibitory"),
    *("input_weight", "leak", "threshold", "target_rate"),
]
OPERATORS = ["run", "backward", "adapt", "forecast"]


def good_call(name):
    """An operator's tensors by name, those of the network first."""
    layer, state, lengths = varied_layer(), rand(1, 3, 37), torch.tensor([4, 1, 3])
    tensors = {buffer: getattr(layer, buffer)[None] for buffer in BUFFERS}
    tensors |= {"steepness": 4 * rand(1), "adaptation_rate": rand(1) / 100}
    if name == "backward":
        tensors |= {"rates": rand(1, 3, 4, 37), "state": state, "lengths": lengths}
        return tensors | {"rates_grad": rand(1, 3, 4, 37), "final_grad": rand(1, 3, 37)}
    tensors |= {"inputs": rand(1, 3, 4, 2), "state": state}
    if name == "forecast":
        readout = {"weight": rand(1, 2, 39) / 39, "bias": rand(1, 2)}
        return tensors | readout | {"feedback": torch.tensor([1, 0])}
    return tensors | {"lengths": lengths}


def call(name, backend, tensors):
    values = list(tensors.values())
    results = getattr(torch.ops.torch_eirc, name)(backend, values[:10], *values[10:])
    return [results] if torch.is_tensor(results) else results


def misshapen(tensor):
    yield tensor[None]
    yield tensor[0]
    for axis, size in enumerate(tensor.shape):
        yield tensor.narrow(axis, 0, size - 1)
        yield torch.cat([tensor, tensor], axis)


@pytest.mark.parametrize("name", OPERATORS)
def test_every_wrong_shape_is_refused(name, backend):
    good = good_call(name)
    for key, tensor in good.items():
        for wrong in misshapen(tensor):
            if key == "inputs" and wrong.shape[:2] + wrong.shape[3:] == (1, 3, 2):
                continue  # any number of steps is right
            if (name, key) == ("backward", "input_weight") and wrong.shape[:-1] == (1, 37):
                continue  # as is any number of channels
            with pytest.raises(ValueError, match=r"^\w+: expected"):
                call(name, backend, good | {key: wrong})


@pytest.mark.parametrize("name", OPERATORS)
def test_every_wrong_dtype_is_refused(name, backend):
    good = good_call(name)
    for key, tensor in good.items():
        others = [torch.float32, torch.float16, torch.complex128]
        for dtype in [*others, torch.int64] if tensor.is_floating_point() else others:
            with pytest.raises(ValueError, match=r"^\w+: expected .*dtype"):
                call(name, backend, good | {key: tensor.to(dtype)})


@pytest.mark.parametrize("name", OPERATORS)
def test_a_tensor_on_another_device_is_refused(name, backend):
    good = good_call(name)
    for key, tensor in good.items():
        with pytest.raises(ValueError, match="one device, got cpu and meta"):
            call(name, backend, good | {key: tensor.to("meta")})


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", OPERATORS)
def test_a_cpu_tensor_among_cuda_ones_is_refused(name):
    good = {key: tensor.cuda() for key, tensor in good_call(name).items()}
    for key, tensor in good.items():
        with pytest.raises(ValueError, match="expected device"):
            call(name, "auto", good | {key: tensor.cpu()})


def test_the_message_names_the_argument(backend):
    good = good_call("forecast")
    with pytest.raises(ValueError, match=r"state: expected shape \(1, 3, 37\), got \(1, 3, 36\)"):
        call("forecast", backend, good | {"state": rand(1, 3, 36)})
    with pytest.raises(ValueError, match=r"weight: expected shape \(1, 2, 39\), got \(1, 2, 37\)"):
        call("forecast", backend, good | {"weight": rand(1, 2, 37)})
    with pytest.raises(ValueError, match=r"network: expected the tensors .* got 9"):
        torch.ops.torch_eirc.run(backend, [rand(1)] * 9, good["inputs"], good["state"], None)


@pytest.mark.parametrize("feedback", [[0, 2], [-1, 0], [1, 1], [0, 10**9]])
def test_feedback_must_name_different_channels(backend, feedback):
    with pytest.raises(ValueError, match="feedback: expected different input channels below 2"):
        call("forecast", backend, good_call("forecast") | {"feedback": torch.tensor(feedback)})


@pytest.mark.parametrize("index", [37, 48, -1, 2**32 + 1])
@pytest.mark.parametrize("buffer", ["link_target", "link_source"])
def test_a_link_to_a_missing_neuron_is_refused(backend, buffer, index):
    layer, inputs = varied_layer(backend), rand(4, 2)
    ends = getattr(layer, buffer).to(torch.int64 if index > 2**31 else torch.int32)
    ends[5] = index
    setattr(layer, buffer, ends)
    for use in (layer, layer.adapt):
        with pytest.raises(ValueError, match="a link names a neuron"):
            use(inputs)
    with pytest.raises(RuntimeError, match="out of bounds"):
        torch.func.jvp(layer, (inputs,), (inputs,))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64])
def test_inhibitory_flags_of_0_and_255_mean_what_they_say(backend, dtype):
    layer, inputs = varied_layer(backend), rand(9, 2)
    expected, state = Equations(layer), layer.state_dict()
    flags = state["link_inhibitory"].to(dtype) * 255
    layer.load_state_dict(state | {"link_inhibitory": flags}, assign=True)
    layer.link_inhibitory = flags  # in case loading converts them
    close(layer(inputs)[0], expected.run(inputs)[0])
    close(layer.adapt(inputs), expected.adapt([inputs])[0])
    layer.design(0.5)
    expected.design([0.5, 0.5])
    close(layer.weight_matrix(), expected.weight)


@given(
    name=st.sampled_from(OPERATORS),
    which=st.sampled_from(["torch", "numba"]),
    dtype=st.sampled_from([torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64]),
)
def test_other_integer_widths_and_strides_change_nothing(name, which, dtype):
    good = good_call(name)
    varied = {key: t if t.is_floating_point() else t.to(dtype) for key, t in good.items()}
    varied = {key: torch.stack([t, t], -1)[..., 0] for key, t in varied.items()}
    for actual, expected in zip(call(name, which, varied), call(name, which, good), strict=True):
        close(actual, expected, 1e-13)


def test_lengths_outside_the_steps_are_clipped(backend):
    good = good_call("adapt") | {"lengths": torch.tensor([2, 0, 0])}
    for name, wild, tame in [("adapt", [2, -5, 0], [2, 0, 0]), ("run", [99, -5, 1], [4, 0, 1])]:
        actual = call(name, backend, good | {"lengths": torch.tensor(wild)})
        expected = call(name, "numba", good | {"lengths": torch.tensor(tame)})
        for ours, theirs in zip(actual, expected, strict=True):
            close(ours, theirs)


def test_no_steps_leave_the_state_and_the_weights(backend):
    good = good_call("run") | {"inputs": rand(1, 3, 0, 2)}
    rates, state = call("run", backend, good)
    assert rates.shape == (1, 3, 0, 37)
    assert torch.equal(state, good["state"])
    assert state.data_ptr() != good["state"].data_ptr()
    assert torch.equal(call("adapt", backend, good)[0], good["link_weight"])


@pytest.mark.skipif(not hasattr(torch.Tag, "cudagraph_unsafe"), reason="this torch has no such tag")
def test_operators_that_read_on_the_host_stay_out_of_cuda_graphs():
    tags = {name: getattr(torch.ops.torch_eirc, name).default.tags for name in OPERATORS}
    unsafe = [name for name in OPERATORS if torch.Tag.cudagraph_unsafe in tags[name]]
    assert unsafe == ["adapt", "forecast"]
