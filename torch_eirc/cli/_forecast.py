"""`torch-eirc forecast`: continue the series in a file."""

import argparse
import importlib
import re
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

from ..forecasting._pipeline import LONGEST_HORIZON, Forecaster
from ..forecasting._task import Forecast
from ..forecasting.command import _outputs as files
from ..forecasting.command import _saved as saved
from ..forecasting.command._report import aligned, report
from ..forecasting.tables._files import read_file
from ..forecasting.tables._log import Log, condensed, describe_failures
from ..io._options import ReadOptions

_PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
_KEYWORD = re.compile(
    r"\b(columns|missing|time|date_format|decimal|separator|encoding|header|series|sheet)="
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _parser(command: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog=f"torch-eirc {command}",
        description="Forecast the series in a file, with intervals and a backtest.",
    )
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="text table, Excel, Parquet or .npy; may be packed")
    add("--horizon", type=int, required=True, metavar="H", help="steps to forecast")
    columns = parser.add_mutually_exclusive_group().add_argument
    columns("--column", action="append", metavar="NAME", help="default: the first measured one")
    columns("--all-columns", action="store_true", help="forecast every column of numbers")
    add("--series", action="append", metavar="ID", help="only this one; may be repeated")
    add("--out", type=Path, metavar="CSV", help="write the forecast here instead of printing it")
    add("--plot", type=Path, metavar="PNG", help="draw it, as .png, .svg or .pdf")
    stored = parser.add_mutually_exclusive_group().add_argument
    stored("--save", type=Path, metavar="PATH", help="keep the fitted model")
    stored("--load", type=Path, metavar="PATH", help="use a kept model")
    add("--level", type=float, default=0.8, help="share that intervals should hold (default: 0.8)")
    add("--season", type=int, metavar="STEPS", help="its period, or 1 for none; default: found")
    add(
        "--hidden-size",
        type=int,
        default=500,
        metavar="N",
        help="closed-loop neurons (default: 500)",
    )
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
    log = Log()
    with warnings.catch_warnings(record=True) as caught:
        try:
            forecasts = _forecast(options, log)
        except ValueError as error:
            raise ValueError(_with_flags(str(error))) from None
    notes = condensed(log.notes + [str(warning.message) for warning in caught])
    notes += [f"left out the series {label!r}: {why}" for label, why in log.failures.items()]
    for note in notes:
        print(f"warning: {_with_flags(note)}", file=sys.stderr)
    lines = report(forecasts)
    if options.out is None:
        lines += ["", *aligned(files.forecast_rows(forecasts, digits=6))]
    _say("\n".join(lines))
    for path in (options.out, options.plot, options.save):
        if path is not None:
            _say(f"Wrote {path}")


def _check(options: argparse.Namespace) -> None:
    if not 1 <= options.horizon <= LONGEST_HORIZON:
        raise ValueError(f"--horizon must be from 1 to {LONGEST_HORIZON}, got {options.horizon}")
    if not 0 < options.level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.95, got {options.level:g}")
    if options.season is not None and options.season < 1:
        raise ValueError(f"--season must be at least 1, got {options.season}")
    if options.hidden_size < 2:
        raise ValueError(f"--hidden-size must be at least 2, got {options.hidden_size}")
    if options.seed < 0:
        raise ValueError(f"--seed must be at least 0, got {options.seed}")
    if options.plot is not None:
        if options.plot.suffix.lower() not in _PICTURE_SUFFIXES:
            raise ValueError(f"--plot must end in .png, .svg or .pdf, got {options.plot}")
        importlib.import_module("matplotlib")  # find out before the fit that it is absent
    outputs = {"--out": options.out, "--plot": options.plot, "--save": options.save}
    files.check_outputs(
        {option: path for option, path in outputs.items() if path is not None},
        [path for path in (options.file, options.load) if path is not None],
    )


def _forecast(options: argparse.Namespace, log: Log) -> list[Forecast]:
    time: Any = False if options.time in (["False"], ["false"]) else options.time
    reading = ReadOptions(
        options.missing, time, options.date_format, options.decimal, options.separator,
        options.encoding, options.header, options.series, options.sheet,
    )  # fmt: skip
    loaded = saved.load(options.load, options.season) if options.load else None
    columns, usual = options.column or options.all_columns, loaded.column if loaded else None
    series = read_file(options.file, columns, reading, log, usual)

    season = None if options.season is None else (options.season,)
    fresh = Forecaster(season, options.seed, options.hidden_size)
    forecaster = loaded.forecaster if loaded else fresh
    if loaded and series:
        log.notes += loaded.differences(series[0])
    results = forecaster.forecasts(series, options.horizon, options.level, log)
    by_label = {forecast.series.label: forecast for forecast in results}
    forecasts = [by_label[each.label] for each in series if each.label in by_label]
    if not forecasts:
        raise ValueError(describe_failures(log.failures))
    if len(forecasts) == 1 and forecasts[0].too_narrow:
        log.notes.append("the errors grew during the backtest, so the intervals may be too narrow")

    if options.out is not None:
        files.write_table(forecasts, options.out)
    if options.plot is not None:
        from ..forecasting.command._plot import write_picture

        write_picture(forecasts, options.plot)
    if options.save is not None:
        saved.save(fresh, series, options.save)
    return forecasts


def _with_flags(message: str) -> str:
    """Respell the reader's keyword arguments as this command's options."""

    def flag(match: re.Match[str]) -> str:
        return f"--{match[1].replace('columns', 'column').replace('_', '-')}="

    return _KEYWORD.sub(flag, message)


def _say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
