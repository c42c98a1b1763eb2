"""What the plots of simulations and fields draw."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from torch_eirc.plots import plot_field, plot_simulation


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def test_each_output_has_its_name_and_error():
    measured = pd.DataFrame(np.random.rand(30, 2), columns=["level", "heat"])
    axes = plot_simulation(measured.to_numpy() + np.array([0.5, -2]), measured, dt=4)
    assert [ax.get_ylabel() for ax in axes] == ["level", "Error\nRMS 0.5", "heat", "Error\nRMS 2"]
    np.testing.assert_allclose(axes[3].lines[0].get_xydata(), [[4 * t, -2] for t in range(30)])


@pytest.mark.parametrize("shape", [(6, 5), (6, 5, 4)])
def test_a_field_shows_truth_forecast_and_error(shape):
    forecast, truth = np.random.rand(2, *shape)
    for ax, values in zip(
        plot_field(forecast, truth), (truth, forecast, forecast - truth), strict=True
    ):
        shown = values if len(shape) == 2 else values[-1]
        np.testing.assert_allclose(ax.images[0].get_array(), shown.T)


@pytest.mark.parametrize("plot", [plot_field, plot_simulation])
def test_mistakes_are_named(plot):
    with pytest.raises(ValueError, match="of one shape"):
        plot(np.ones((5, 2)), np.ones((4, 2)))
    with pytest.raises(ValueError, match="axes: expected"):
        plot(np.ones((5, 2)), np.ones((5, 2)), axes=[plt.gca()])
