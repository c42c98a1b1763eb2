"""`formats/lstm_v1` has what `EIReservoirLSTM` and its cell first saved. Never regenerate it."""

import lzma

import pytest
import torch
from equations import close
from test_formats import FOLDER, SERIES

from torch_eirc import EIReservoirLSTM, EIReservoirLSTMCell

FIRST, INPUTS = FOLDER.parent / "lstm_v1", SERIES.view(40, 3, 1)
BUILDERS = {
    "wide": lambda seed: EIReservoirLSTM(1, 70, proj_size=3, seed=seed),
    "stacked": lambda seed: EIReservoirLSTM(1, 6, 2, bidirectional=True, seed=seed),
    "cell": lambda seed: EIReservoirLSTMCell(1, 20, seed=seed),
}


def results(module):
    if isinstance(module, EIReservoirLSTMCell):
        h, c = module(INPUTS[1], module(INPUTS[0]))
    else:
        h, c = module(INPUTS)[1]
    return torch.cat([h.flatten(), c.flatten()]).detach()


@pytest.mark.parametrize("name", BUILDERS)
def test_states_pickles_and_seeds(name):
    saved = torch.load(FIRST / "modules.pt", weights_only=False)[name]
    loaded = BUILDERS[name](0).double()
    loaded.load_state_dict(saved["state"])
    for module in (loaded, saved["module"]):
        close(results(module), saved["trained"])
    close(results(BUILDERS[name](7).double()), saved["seeded"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch cannot read a later one's program")
def test_the_exported_program(tmp_path):
    (tmp_path / "lstm.pt2").write_bytes(lzma.decompress((FIRST / "lstm.pt2.xz").read_bytes()))
    saved = torch.load(FIRST / "modules.pt", weights_only=False)["stacked"]
    close(results(torch.export.load(tmp_path / "lstm.pt2").module()), saved["trained"])
