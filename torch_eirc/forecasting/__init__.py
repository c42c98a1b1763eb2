"""From a series to a forecast with its backtest."""
