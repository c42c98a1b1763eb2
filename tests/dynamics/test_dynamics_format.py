"""`formats/dynamics_v1` has what the two dynamical models first saved. Never regenerate it."""

import pytest
import torch
from equations import close
from test_formats import FOLDER, SERIES

from torch_eirc.dynamics import FieldModel, SystemModel

FIRST, WAVE = FOLDER.parent / "dynamics_v1", SERIES.flatten()
CALLS = {
    "system": (SystemModel, (WAVE[:30], WAVE[:5])),
    "field": (FieldModel, (WAVE.view(10, 12), 2)),
}


@pytest.mark.parametrize("name", CALLS)
def test_files_states_and_pickles(name):
    (kind, arguments), saved = CALLS[name], torch.load(FIRST / "pickles.pt", weights_only=False)
    model, expected = saved[name]
    loaded = kind.load(FIRST / f"{name}.pt")
    for each in (model, loaded):
        close(each(*arguments), expected, 1e-6)
    state = loaded.state_dict() | {"_fit.format_version": torch.tensor(2)}
    with pytest.raises(RuntimeError, match="format version 2"):
        loaded.load_state_dict(state)


def test_a_pickled_stream_goes_on():
    stream, expected = torch.load(FIRST / "pickles.pt", weights_only=False)["stream"]
    close(stream.step(0.5), expected, 1e-6)
