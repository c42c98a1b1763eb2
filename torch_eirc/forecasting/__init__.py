"""From a series to a forecast with its backtest.

`forecast` takes its series from `tables`. The pipeline then runs the `methods` on each one's
task, and scores them with `evaluation`. `command` serves the command line.
"""
