import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from torch_eirc import plots

ROWS = [
    {"balance": b, "threshold": t, "seed": seed, "score": 10 * b + t + seed, "metric": "rmse"}
    for b in (1.0, -1.0, 0.0)
    for t in (0.0, 0.5)
    for seed in (0, 2)
]


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_sweep_is_drawn_as_sorted_means_with_standard_errors(ax):
    assert plots.plot_sweep(ROWS, "balance", by="threshold", ax=ax) is ax
    assert ax.lines[1].get_xydata().tolist() == [[-1, -8.5], [0, 1.5], [1, 11.5]]
    band = ax.collections[1].get_paths()[0].vertices
    assert set(band[band[:, 0] == 0, 1].round(9)) == {0.5, 2.5}
    assert [text.get_text() for text in ax.get_legend().texts] == ["0", "0.5"]
    assert "RMSE" in ax.get_ylabel()


def test_a_map_puts_each_mean_in_its_cell(ax):
    import pandas as pd

    mesh = plots.plot_map(pd.DataFrame(ROWS[:-2]), ax=ax).collections[0]
    assert mesh.get_array().tolist() == [[-9, 1, 11], [-8.5, None, 11.5]]
    assert mesh.get_coordinates()[0, :, 0].tolist() == [-1.5, -0.5, 0.5, 1.5]


def test_a_regime_map_shows_the_most_frequent(ax):
    votes = [(0.0, "silent"), (0.0, "active"), (0.0, "active"), (1.0, "saturated")]
    rows = [{"balance": balance, "threshold": 0.0, "regime": name} for balance, name in votes]
    mesh = plots.plot_map(rows, value="regime", ax=ax).collections[0]
    names = [label.get_text() for label in mesh.colorbar.ax.get_yticklabels()]
    assert [names[int(code)] for code in mesh.get_array()[0]] == ["active", "saturated"]


def test_bars_are_group_means(ax):
    plots.plot_bars(ROWS, by="balance", ax=ax)
    assert [bar.get_height() for bar in ax.patches] == [11.25, -8.75, 1.25]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "-1", "0"]


def test_a_diverging_prediction_leaves_the_truth_visible(ax):
    prediction = torch.tensor([[0.0], [1.0], [1e30]], requires_grad=True)
    plots.plot_prediction(prediction, np.array([0.0, 1.0, 0.5]), dt=0.5, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [0.5, 1], [1, 0.5]]
    assert ax.get_ylim()[1] < 2


def test_without_axes_a_new_figure_is_made():
    import matplotlib.pyplot as plt

    curve, neurons = plots.plot_memory_curve([1.0, 0.5]), plots.plot_neurons([0.2], [-3.0])
    plt.close("all")
    assert curve.lines[0].get_xydata().tolist() == [[1, 1], [2, 0.5]]
    assert neurons.collections[0].get_offsets().tolist() == [[0.2, -3]]
    assert curve.figure is not neurons.figure


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plots.plot_sweep(ROWS, "leak", ax=ax), "no column 'leak'"),
        (lambda ax: plots.plot_sweep(ROWS, "balance", "metric", ax=ax), "numeric"),
        (lambda ax: plots.plot_map([], ax=ax), "empty"),
        (lambda ax: plots.plot_prediction([1, 2], [1], ax=ax), "one length"),
        (lambda ax: plots.plot_memory_curve(np.ones((2, 2)), ax=ax), "shape"),
        (lambda ax: plots.plot_study("fig9", {}), "study must be"),
    ],
)
def test_bad_arguments_are_refused(ax, call, message):
    with pytest.raises(ValueError, match=message):
        call(ax)
