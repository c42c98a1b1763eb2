"""Forecast the next solar cycle from the yearly sunspot numbers that statsmodels ships.

They cover 1700 to 2008, and come from the US National Geophysical Data Center.
"""

import argparse

from statsmodels.datasets import sunspots

from torch_eirc import auto_fit
from torch_eirc.experiments import backtest

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--neurons", type=int, default=500)
parser.add_argument("--plot", help="a picture to write, such as sunspots.png")
options = parser.parse_args()

HORIZON, HELD_OUT = 11, 80
data = sunspots.load_pandas().data
spots, last_year = data["SUNACTIVITY"].to_numpy(), int(data["YEAR"].max())

# How well does it work? Fit on the early years, and forecast from each of the later ones.
start = len(spots) - HELD_OUT
early = auto_fit(spots[:start], hidden_size=options.neurons, seed=0)
test = backtest(early, spots, HORIZON, start, season=11)
errors, intervals = test.mean_absolute_error(), test.intervals(0.8)
for name, error in errors.items():
    print(f"{name}: mean absolute error {error:.1f}")
print(f"80% intervals held {intervals.coverage:.0%} of later values")

model = auto_fit(spots, hidden_size=options.neurons, seed=0)
forecast = model.forecast(spots, HORIZON)[:, 0].numpy()
lower, upper = (forecast - intervals.width).clip(min=0), forecast + intervals.width
for step in range(HORIZON):
    print(f"{last_year + 1 + step}: {forecast[step]:.0f} ({lower[step]:.0f} to {upper[step]:.0f})")

if options.plot:
    from matplotlib.figure import Figure

    from torch_eirc.plots import plot_forecast

    figure, years = Figure(), range(last_year - 59, last_year + 1 + HORIZON)
    plot_forecast(spots[-60:], forecast, (lower, upper), years, ax=figure.subplots())
    figure.savefig(options.plot)
