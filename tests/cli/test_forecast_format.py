"""`formats/v2/command*` were written by `--save` and `--out`. Never regenerate them."""

import numpy as np
import pytest
import torch
from test_formats import FOLDER, SERIES

from torch_eirc import ReservoirComputer
from torch_eirc.cli import main

SECOND = FOLDER.parent / "v2"


def loaded(model, folder):
    np.save(folder / "series.npy", SERIES[:100].numpy())
    words = [folder / "series.npy", "--horizon=3", "--load", model, "--out", folder / "out.csv"]
    return main(["forecast", *map(str, words)])


def test_the_second_format_gives_its_forecasts(tmp_path):
    assert loaded(SECOND / "command.pt", tmp_path) == 0
    now, then = (
        np.loadtxt(path, delimiter=",", skiprows=1)
        for path in (tmp_path / "out.csv", SECOND / "command.csv")
    )
    np.testing.assert_allclose(now[:, :2], then[:, :2], rtol=1e-6)
    # The file holds nothing of the intervals, which are calibrated anew on the series at hand.
    np.testing.assert_allclose(now[:, 2:] - now[:, [1]], then[:, 2:] - then[:, [1]], rtol=0.05)
    recalibrated = [[1.07487612, 1.08407347], [1.01184663, 1.03010654], [0.91500183, 0.941316274]]
    np.testing.assert_allclose(now[:, 2:], recalibrated, rtol=1e-6)
    alone = ReservoirComputer.load(SECOND / "command.pt").forecast(SERIES[:100], 3)
    np.testing.assert_allclose(alone, SERIES[100:103], atol=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3"),
        ({"readouts": [("1", torch.zeros(2, 3, 4))]}, "damaged"),
        ({"readouts": []}, "damaged"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, capsys, change, message):
    content = torch.load(SECOND / "command.pt")
    content["forecaster"] |= change
    torch.save(content, tmp_path / "model.pt")
    assert loaded(tmp_path / "model.pt", tmp_path) == 1
    assert message in capsys.readouterr().err
