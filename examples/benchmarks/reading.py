"""Time and peak memory of `read_series` against `pandas.read_csv`, dates included.

    python examples/benchmarks/reading.py [--rows 1000000] [--layouts iso european] [--scaling]

Each file has eight columns: the time, if any, and readings. Each measurement has a process of its
own, and its memory is the peak above what the imports took. Linux only.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

# How each file is written. `read_csv` is told all of it, and `read_series` nothing.
LAYOUTS = {
    "iso": {},
    "all-digits": {},
    "gaps": {},
    "european": {"date_format": "%d.%m.%Y %H:%M:%S", "sep": ";", "decimal": ","},
    "undated": {},
    "unix": {},
    "split": {},
}
PARTS = ["year", "month", "day", "hour", "minute"]


def write(path: Path, layout: str, rows: int) -> None:
    generator = np.random.default_rng(0)
    values = generator.normal([20, 50, 1000, 3, 0, 400, 12], 5, (rows, 7))
    stamps = pd.date_range("2024-01-01", periods=rows, freq="10s", name="time")
    frame = pd.DataFrame(values, stamps, list("abcdefg"))
    if layout != "all-digits":
        frame = frame.round(2).astype({"f": int})
    if layout == "gaps":
        frame = frame.astype({"f": "Int64"}).mask(generator.random(frame.shape) < 0.01)
    if layout == "undated":
        frame.index = pd.Index(generator.normal(7, 5, rows).round(2), name="h")
    if layout == "unix":
        frame.index = pd.Index(stamps.as_unit("s").asi8, name="time")
    if layout == "split":
        minutes = pd.date_range("2024-01-01", periods=rows, freq="min")
        parts = [getattr(minutes, part).rename(part) for part in PARTS]
        frame = frame[["a", "b", "c"]].set_index(parts)
    frame.to_csv(path, **LAYOUTS[layout])


def read_csv(path: str, layout: str) -> pd.DataFrame:
    if layout == "undated":
        return pd.read_csv(path)
    if layout == "unix":
        frame = pd.read_csv(path)
        return frame.set_index(pd.to_datetime(frame.pop("time"), unit="s"))
    if layout == "split":
        frame = pd.read_csv(path)
        return frame.drop(columns=PARTS).set_index(pd.to_datetime(frame[PARTS]))
    return pd.read_csv(path, parse_dates=["time"], **LAYOUTS[layout]).set_index("time")


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def measure(reader: str, layout: str, path: str) -> None:
    """Print the best of three times, and the first reading's peak memory."""
    from torch_eirc import read_series

    def read() -> float:
        start = time.perf_counter()
        frame = read_series(path) if reader == "read_series" else read_csv(path, layout)
        assert isinstance(frame.index, pd.DatetimeIndex) == (layout != "undated")
        assert frame.shape[1] == {"undated": 8, "split": 3}.get(layout, 7)
        return time.perf_counter() - start

    warnings.simplefilter("ignore")
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = megabytes("VmRSS")
    first = read()
    peak = megabytes("VmHWM") - before
    print(min(first, read(), read()), peak)


def run(reader: str, layout: str, rows: int, folder: Path) -> list[float]:
    path = folder / f"{layout}-{rows}.csv"
    if not path.exists():
        write(path, layout, rows)
    command = [sys.executable, __file__, "--measure", reader, layout, str(path)]
    return [float(word) for word in subprocess.check_output(command, text=True).split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--scaling", action="store_true", help="also read a tenth of the rows")
    parser.add_argument("--folder", type=Path, help="keep the files here for the next run")
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(*options.measure)

    print(f"pandas {pd.__version__}, {options.rows:,} rows")
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(exist_ok=True)
        for layout in options.layouts:
            seconds, peak = run("read_series", layout, options.rows, folder)
            their_seconds, their_peak = run("read_csv", layout, options.rows, folder)
            print(
                f"{layout}: {seconds:.2f} s against {their_seconds:.2f} s "
                f"({seconds / their_seconds:.1f} times), {peak:.0f} MB against "
                f"{their_peak:.0f} MB ({peak / their_peak:.1f} times)"
            )
            if options.scaling:
                tenth, _ = run("read_series", layout, options.rows // 10, folder)
                their_tenth, _ = run("read_csv", layout, options.rows // 10, folder)
                print(
                    f"  {seconds / tenth:.1f} times as long as a tenth of the rows, "
                    f"against {their_seconds / their_tenth:.1f} times"
                )


if __name__ == "__main__":
    main()
