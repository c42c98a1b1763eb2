"""`torch-eirc forecast`: continue a series in a file."""

import argparse
import importlib
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..forecasting import _outputs as files
from ..forecasting._forecaster import Forecast, Forecaster
from ..forecasting._series import read_column
from ..io._options import ReadOptions
from ..io._timeline import format_stamps

_LONGEST_HORIZON = 100_000
_KEYWORD = re.compile(
    r"\b(columns|missing|time|date_format|decimal|separator|encoding|header|series|sheet)="
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser(command: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog=f"torch-eirc {command}",
        description="Forecast one column of a file, with intervals and a backtest.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="text table, Excel, Parquet or .npy; may be packed")
    add("--horizon", type=int, required=True, metavar="H", help="steps to forecast")
    add("--column", metavar="NAME", help="default: the first that holds measurements")
    add("--series", action="append", metavar="ID", help="which one, if the file holds several")
    add("--out", type=Path, metavar="CSV", help="write the forecast here instead of printing it")
    add("--plot", type=Path, metavar="PNG", help="draw it, as .png, .svg or .pdf")
    stored = parser.add_mutually_exclusive_group().add_argument
    stored("--save", type=Path, metavar="PATH", help="keep the fitted model")
    stored("--load", type=Path, metavar="PATH", help="use a kept model instead of fitting")
    add("--level", type=float, default=0.8, help="share that intervals should hold (default: 0.8)")
    add("--season", type=int, metavar="STEPS", help="period of the seasonal naive baseline")
    add("--hidden-size", type=int, default=500, metavar="N", help="neurons (default: 500)")
    add("--seed", type=int, default=0, help="default: 0")
    add = parser.add_argument_group("reading the file, where detection is not enough").add_argument
    add("--missing", action="append", metavar="VALUE", help="marks a gap; may be repeated")
    add("--time", action="append", metavar="NAME", help="time column, repeatable, or False")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
    add("--decimal", metavar="MARK", help=". or ,")
    add("--separator", metavar="CHARACTER", help="one character, tab or space")
    add("--encoding", metavar="NAME", help="such as shift_jis")
    add("--header", type=_lines, metavar="LINE", help="line of the names, or 1,2, or False")
    add("--sheet", metavar="NAME", help="of a workbook, or a file in a zip; default: the largest")
    return parser


def _lines(text: str) -> list[int] | bool:
    if text.lower() == "false":
        return False
    if not all(line.isdecimal() and int(line) for line in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected a line number from 1, or False, got {text!r}")
    return [int(line) for line in text.split(",")]


def run(command: str, arguments: list[str]) -> None:
    options = _parser(command).parse_args(arguments)
    _check(options)
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        try:
            forecast = _forecast(options, notes)
        except ValueError as error:
            raise ValueError(_with_flags(str(error))) from None
    for note in dict.fromkeys(notes + [str(warning.message) for warning in caught]):
        print(f"warning: {_with_flags(note)}", file=sys.stderr)
    _say(_report(forecast, with_rows=options.out is None))
    for path in (options.out, options.plot, options.save):
        if path is not None:
            _say(f"Wrote {path}")


def _check(options: argparse.Namespace) -> None:
    if not 1 <= options.horizon <= _LONGEST_HORIZON:
        raise ValueError(f"--horizon must be from 1 to {_LONGEST_HORIZON}, got {options.horizon}")
    if not 0 < options.level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.95, got {options.level:g}")
    if options.season is not None and options.season < 1:
        raise ValueError(f"--season must be at least 1, got {options.season}")
    if options.plot is not None:
        if options.plot.suffix.lower() not in files.PICTURE_SUFFIXES:
            raise ValueError(f"--plot must end in .png, .svg or .pdf, got {options.plot}")
        importlib.import_module("matplotlib")  # find out before the fit that it is absent
    outputs = {"--out": options.out, "--plot": options.plot, "--save": options.save}
    files.check_outputs(
        {option: path for option, path in outputs.items() if path is not None},
        [path for path in (options.file, options.load) if path is not None],
    )


def _forecast(options: argparse.Namespace, notes: list[str]) -> Forecast:
    time: Any = False if options.time in (["False"], ["false"]) else options.time
    reading = ReadOptions(
        options.missing, time, options.date_format, options.decimal, options.separator,
        options.encoding, options.header, options.series, options.sheet,
    )  # fmt: skip
    loaded = Forecaster.load(options.load) if options.load else None
    usual = loaded.column if loaded else None
    series = read_column(options.file, options.column, reading, notes, usual)
    forecaster = loaded or Forecaster.fit(series, options.hidden_size, options.seed)
    forecast = forecaster.forecast(series, options.horizon, options.level, options.season, notes)
    if options.out is not None:
        files.write_table(forecast, options.out)
    if options.plot is not None:
        files.write_picture(forecast, options.plot)
    if options.save is not None:
        forecaster.save(options.save)
    return forecast


def _with_flags(message: str) -> str:
    """Respell the reader's keyword arguments as this command's options."""

    def flag(match: re.Match[str]) -> str:
        return f"--{match[1].replace('columns', 'column').replace('_', '-')}="

    return _KEYWORD.sub(flag, message)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _report(forecast: Forecast, with_rows: bool) -> str:
    series, test, intervals = forecast.series, forecast.backtest, forecast.intervals
    count = len(series.values)
    first, tested, last = format_stamps(series.stamps(0, count)[[0, test.starts[0], -1]])
    step = "" if series.timeline.step == "1" else f" of {series.timeline.step}"
    scored = (~np.isnan(test.errors["persistence"])).any(1).sum()
    reach = len(intervals.width)
    overall = test.mean_absolute_error()
    spans = {"1 step ahead": test.mean_absolute_error(0)}
    if reach > 1:
        spans[f"{reach} steps ahead"] = test.mean_absolute_error(-1)
        spans[f"steps 1 to {reach}"] = overall
    table = [["Mean absolute error", *spans]]
    for name in overall:
        label = f"{name} (period {test.season})" if name == "seasonal naive" else name
        table.append([label, *(f"{errors[name]:.4g}" for errors in spans.values())])

    lines = [
        f"{series.name!r}: {count} steps{step}, from {first} to {last}",
        "",
        f"Backtest: {scored} forecasts, made from {tested} on",
        *_aligned(table),
    ]
    if test.season is None:
        lines.append("No season was found, so seasonal naive equals persistence; see --season.")
    lines.append(_verdict(overall))
    if intervals.checked:
        lines.append(
            f"The {100 * intervals.level:g}% intervals held {intervals.coverage:.0%} of "
            f"{intervals.checked} later values that had no part in setting them."
        )
    else:
        lines.append("The series is too short to measure the coverage of intervals.")
    if with_rows:
        lines += ["", *_aligned(files.forecast_rows(forecast, digits=6))]
    return "\n".join(lines)


def _verdict(errors: dict[str, float]) -> str:
    own = errors["reservoir"]
    rival = min((name for name in errors if name != "reservoir"), key=errors.__getitem__)
    if own < 0.95 * errors[rival]:
        return f"The reservoir's error is {1 - own / errors[rival]:.0%} below that of {rival}."
    return f"The reservoir does not help here: {rival} does about as well or better."


def _aligned(rows: list[list[str]]) -> list[str]:
    rows = [["".join(filter(str.isprintable, cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows
    ]
