"""`formats/hybrid_v1` has the first checkpoint of a `HybridModule`. Never regenerate it."""

import torch
from equations import close
from test_formats import FOLDER, SERIES
from torch import nn

from torch_eirc import EIReservoirLayer, HybridModule, RidgeReadout

FIRST = FOLDER.parent / "hybrid_v1"


def test_the_checkpoint_and_the_pickle():
    parts = {"features": [nn.Linear(1, 2), EIReservoirLayer(2, 10)], "readout": RidgeReadout(10, 1)}
    loaded = HybridModule.load_from_checkpoint(FIRST / "hybrid.ckpt", weights_only=True, **parts)
    pickled, expected = torch.load(FIRST / "module.pt", weights_only=False)
    for module in (loaded, pickled):
        close(module(SERIES.view(4, 30, 1)), expected, 1e-4)
