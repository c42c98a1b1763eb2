"""`torch-eirc forecast`, as a user runs it."""

import csv
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_eirc
from torch_eirc import ReservoirComputer
from torch_eirc.cli import main
from torch_eirc.forecasting.tables._files import read_file
from torch_eirc.forecasting.tables._log import Log
from torch_eirc.io._options import ReadOptions
from torch_eirc.plots import plot_forecast

SMALL = ["--hidden-size", "40"]
NOISE = np.random.default_rng(0).normal(size=400)


def gas(steps):
    return 330 + 0.1 * steps + 3 * np.sin(2 * np.pi * steps / 12)


def write_gas(path, months):
    rows = [
        f"{1990 + i // 12},{i % 12 + 1},{1990 + (i + 0.5) / 12:.4f},{gas(i) + NOISE[i] / 10:.2f},-1"
        for i in range(months)
    ]
    path.write_text("\n".join(["# monthly", "year,month,decimal date,average,ndays", *rows]))


def read_column(path, log=None):
    return read_file(path, False, ReadOptions(), log or Log())[0]


def read_out(path):
    return pd.read_csv(path, index_col=0, parse_dates=True)


@pytest.fixture
def forecast(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder; return its status, output and warnings."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(["forecast", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A folder with a trending monthly series, and the model, table and plot made from it."""
    folder = tmp_path_factory.mktemp("gas")
    write_gas(folder / "gas.csv", 240)
    paths = {"--out": "out.csv", "--plot": "plot.png", "--save": "model.pt"}
    outputs = [f"{option}={folder / name}" for option, name in paths.items()]
    assert main(["forecast", str(folder / "gas.csv"), "--horizon", "18", *SMALL, *outputs]) == 0
    return folder


def test_a_trend_with_year_and_month_apart(saved):
    table = read_out(saved / "out.csv")
    assert list(table) == ["average", "lower_80", "upper_80"]
    assert list(table.index) == list(pd.date_range("2010-01", periods=18, freq="MS"))
    np.testing.assert_allclose(table["average"], gas(np.arange(240, 258)), atol=1)
    assert (table["lower_80"] < table["average"]).all()
    assert (table["upper_80"] - table["average"]).between(0.05, 2).all()
    assert (saved / "plot.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(saved.iterdir())) == 4


def test_a_new_process_and_python_give_the_saved_forecast(saved, tmp_path):
    command = [sys.executable, "-m", "torch_eirc", "forecast", saved / "gas.csv", "--horizon=18"]
    command += ["--load", saved / "model.pt", "--out", tmp_path / "again.csv"]
    subprocess.run(command, check=True, capture_output=True, timeout=600)
    table = read_out(saved / "out.csv")
    pd.testing.assert_frame_equal(read_out(tmp_path / "again.csv"), table, rtol=1e-9)
    history = pd.read_csv(saved / "gas.csv", comment="#")["average"]
    np.testing.assert_allclose(torch_eirc.forecast(history, 18, season=12), table, rtol=1e-9)
    alone = ReservoirComputer.load(saved / "model.pt").forecast(history, 18)
    np.testing.assert_allclose(alone[:, 0], gas(np.arange(240, 258)), atol=1)


def test_a_saved_model_continues_a_longer_file_and_prints_true_baselines(saved, forecast):
    write_gas(Path("longer.csv"), 264)
    status, out, err = forecast("longer.csv", "--horizon", 3, "--load", saved / "model.pt")
    assert (status, err) == (0, "")
    assert float(re.search(r"2012-03-01 +(\S+)", out)[1]) == pytest.approx(gas(266), abs=1)
    values = pd.read_csv("longer.csv", comment="#")["average"]
    for label, lag in (("persistence", 1), (r"seasonal naive \(period 12\)", 12)):
        printed = float(re.search(rf"\n{label} +(\S+)", out)[1])
        assert printed == pytest.approx(values.diff(lag)[198:].abs().mean(), rel=1e-3)
    assert re.search(r"error is \d+% below", out) and re.search(r"intervals held \d+% of", out)
    shares = re.findall(r"\n +(\d+)% [a-z]", out.partition("is made of")[2])
    assert sum(map(int, shares)) == pytest.approx(100, abs=2)
    assert "\nwithout reservoirs" in out and "season: 12." in out


def test_a_saved_model_says_when_the_file_is_another(saved, forecast):
    np.save("other.npy", gas(np.arange(100)))
    status, _, err = forecast("other.npy", "--horizon", 3, "--load", saved / "model.pt")
    assert status == 0
    assert "fitted to 'average'" in err and "steps of 1 month" in err


def test_hours_with_decimal_commas_a_sentinel_and_an_empty_end(forecast):
    hours = pd.date_range("2004-03-10 18:00", periods=324, freq="h")
    clean = 3 + 2 * np.sin(2 * np.pi * np.arange(324) / 24)
    values = (clean + NOISE[:324] / 20)[:300]
    values[[50, 51, 52, 170, 260, 299]] = -200
    rows = [
        f"{t:%d/%m/%Y;%H.%M.%S};" + f"7;{v:.2f};;".replace(".", ",")
        for t, v in zip(hours, values, strict=False)
    ]
    Path("air.csv").write_text("\n".join(["Date;Time;site;=CO²;;", *rows, ";;;;;"]), "utf-8")
    status, _, err = forecast("air.csv", "--horizon", 24, "--out", "out.csv", *SMALL)
    assert status == 0
    assert "--missing=-200" in err and "--column=" in err and "5 of 299 steps" in err
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        assert next(csv.reader(file))[1] == "'=CO²"
    table = read_out("out.csv")
    assert list(table.index) == list(hours[299:323])
    np.testing.assert_allclose(table.iloc[:, 0], clean[299:323], atol=0.5)


def test_a_short_random_walk_on_business_days_newest_first(forecast):
    days = pd.bdate_range("2000-01-03", periods=110)
    walk = pd.DataFrame({"3 Mo": NOISE[:70], "10 Yr": 6 + NOISE[:70].cumsum() / 20}, days[:70])
    walk.drop(days[10])[::-1].to_csv("rates.csv", date_format="%m/%d/%Y", index_label="Date")
    arguments = ["--horizon", 40, "--column", "10 yr", "--out", "out.csv", *SMALL]
    status, out, err = forecast("rates.csv", *arguments)
    assert status == 0
    assert "does not help" in out and "2000-01-17" in err
    table = read_out("out.csv")
    assert list(table.index) == list(days[70:])
    assert table["10 Yr"].between(4.5, 7.5).all()
    width = table["upper_80"] - table["10 Yr"]
    assert 0.03 < width.iloc[0] < 0.1 < width.iloc[-1] < 1.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("gas.csv", "--horizon"),
        ("gas.csv --horizon 0", "--horizon"),
        ("gas.csv --horizon soon", "--horizon"),
        ("nowhere.csv --horizon 3", "does not exist"),
        ("short.csv --horizon 3", "has 7 value.*at least 8"),
        ("typo.csv --horizon 3", "none from 2024-01-03 to 2042-01-04.*--time=False"),
        ("doubtful.csv --horizon 3", "--date-format="),
        ("gas.csv --horizon 3 --column flow", "'flow' for --column.*'average'"),
        ("gas.csv --horizon 3 --column ndays --missing -1", "no values"),
        ("gas.csv --horizon 3 --level 80", "--level"),
        ("gas.csv --horizon 3 --hidden-size 1", "--hidden-size"),
        ("gas.csv --horizon 3 --series A", "leave out --series"),
        ("gas.csv --horizon 3 --out ./gas.csv", "would overwrite"),
        ("gas.csv --horizon 3 --out link.csv", "would overwrite"),
        ("gas.csv --horizon 3 --out a --save a", "would overwrite"),
        ("gas.csv --horizon 3 --load cut.pt --out cut.pt", "would overwrite"),
        ("gas.csv --horizon 3 --out no/a.csv", "folder"),
        ("gas.csv --horizon 3 --plot a.txt", "png"),
        ("gas.csv --horizon 3 --save a --load b", "not allowed"),
        ("gas.csv --horizon 3 --load cut.pt --out a", "truncated"),
        ("gas.csv --horizon 3 --load short.csv", "not a torch_eirc model"),
    ],
)
def test_a_mistake_gives_one_line_and_touches_nothing(forecast, saved, arguments, message):
    write_gas(Path("gas.csv"), 60)
    write_gas(Path("short.csv"), 7)
    os.link("gas.csv", "link.csv")
    Path("doubtful.csv").write_text("d,v\n02/01/2024,1\n01/02/2024,2\n")
    Path("typo.csv").write_text("d,v\n2024-01-01,1\n2024-01-02,2\n2024-01-03,1\n2042-01-04,2\n")
    Path("cut.pt").write_bytes((saved / "model.pt").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, out, err = forecast(*arguments.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert re.search(message, err)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_column_with_regular_gaps_gets_its_own_calendar(tmp_path):
    days = pd.date_range("2024-01-01", periods=30)
    pd.Series(NOISE[:30], days, name="v").where(days.day_of_week < 5).to_csv(tmp_path / "f.csv")
    series = read_column(tmp_path / "f.csv")
    assert series.calendar.step == "1 business day"
    np.testing.assert_array_equal(series.values, NOISE[:30][days.day_of_week < 5])


def write_markets():
    days = pd.date_range("2024-01-01", periods=60)
    levels = {"north": 10, "=south": 500, "007": 40}
    rows = [f"{m},{d:%F},{v + NOISE[i]:.2f}" for i, d in enumerate(days) for m, v in levels.items()]
    rows += [f"new,{day:%F},3" for day in days[:5]]
    Path("long.csv").write_text("\n".join(["market,day,price", *rows]))


def test_all_series_of_a_file_but_a_bad_one(forecast):
    write_markets()
    status, out, err = forecast("long.csv", "--horizon=3", "--out=o.csv", "--plot=p.png")
    assert status == 0 and "3 series of 60 steps" in out and "are made of" in out
    assert re.fullmatch(r"warning: left out the series 'new': .* 5 value.*\n", err)
    table = pd.read_csv("o.csv", dtype={"series": str}, parse_dates=["day"])
    assert list(table) == ["series", "day", "price", "lower_80", "upper_80"]
    assert list(table["series"]) == list(np.repeat(["north", "'=south", "007"], 3))
    assert list(table["day"]) == 3 * list(pd.date_range("2024-03-01", periods=3))
    np.testing.assert_allclose(table["price"], np.repeat([10, 500, 40], 3), atol=2)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_the_series_that_are_named(forecast):
    write_markets()
    assert forecast("long.csv", "--horizon=3", "--series=north", "--out=o.csv")[0] == 0
    np.testing.assert_allclose(read_out("o.csv")["price"], 10, atol=2)
    status, out, err = forecast("long.csv", "--horizon=1", "--series=007", "--series=north")
    assert (status, err) == (0, "")
    assert re.findall(r"\n(\S+) +2024-03-01", out) == ["north", "007"]
    status, _, err = forecast("long.csv", "--horizon=3", "--series=new")
    assert status == 1 and "has 5 value" in err


def test_several_columns(forecast):
    frame = pd.DataFrame({"a": 5 + NOISE[:9], "b": 50 + NOISE[9:18], "c": -9 - NOISE[:9]})
    frame.to_csv("wide.csv", index=False)
    for options, names in ((["--all-columns"], "abc"), (["--column=c", "--column=a"], "ca")):
        assert forecast("wide.csv", "--horizon=1", "--out=o.csv", *options)[0] == 0
        table = pd.read_csv("o.csv", index_col="series")
        np.testing.assert_allclose(table["forecast"], frame[list(names)].mean(), atol=2)
        assert "".join(table.index) == names


def test_a_model_of_many_series_keeps_what_they_taught(forecast):
    steps = NOISE.reshape(10, 40)
    walks = 50 + (steps[:, 2:] - 0.9 * steps[:, :-2]).cumsum(1)
    pd.DataFrame(walks.T, columns=list("abcdefghij")).to_csv("all.csv", index=False)
    common = ["all.csv", "--horizon=2", "--season=1"]
    assert forecast(*common, "--all-columns", "--save=m.pt", "--out=saved.csv")[0] == 0
    assert forecast(*common[:2], "--all-columns", "--load=m.pt", "--out=loaded.csv")[0] == 0
    assert Path("loaded.csv").read_text() == Path("saved.csv").read_text()

    forecast(*common, "--column=a", "--out=alone.csv")
    forecast(*common, "--column=a", "--load=m.pt", "--out=taught.csv")
    together = pd.read_csv("saved.csv")["forecast"][:2]
    alone, taught = (pd.read_csv(f"{name}.csv")["a"] for name in ("alone", "taught"))
    assert (taught - together).abs().sum() < 0.7 * (alone - together).abs().sum()


def test_a_model_from_python_forecasts_by_itself(forecast):
    values = gas(np.arange(100))
    np.save("gas.npy", values)
    model = torch_eirc.auto_fit(values, hidden_size=20, seed=0)
    model.save("model.pt")
    status, out, err = forecast("gas.npy", "--horizon=20", "--load=model.pt", "--out=o.csv")
    assert status == 0 and "100% closed-loop reservoir" in out
    assert "flatters" in err and "too short to give intervals from step 13" in err
    np.testing.assert_allclose(pd.read_csv("o.csv").iloc[:, 1], model.forecast(values, 20)[:, 0])


MONTHS = pd.date_range("1990", periods=60, freq="MS")
YEARS = pd.date_range("1960", periods=60, freq="YS")
LEVELS = np.round(5 + 4 * np.sin(np.arange(60) * np.pi / 6) + NOISE[:60] / 10, 1)


def wide_years():
    table = pd.DataFrame([LEVELS + 100, LEVELS], ["North", "South"], YEARS.year)
    return '"Source","Invented",\n\n' + table.to_csv(index_label="Region"), YEARS, LEVELS


def volumes(scale):
    cells = [f"{v / 1e6:.2f}M" if v >= 1e6 else f"{v / 1e3:.1f}K" for v in scale * LEVELS]
    table = pd.DataFrame({"Price": NOISE[:60], "Vol.": cells}, MONTHS)
    return table.to_csv(index_label="Date"), MONTHS, scale * LEVELS


def search_trend():
    cells = pd.Series(LEVELS.round().astype(int), MONTHS.strftime("%Y-%m"), name="widgets")
    text = cells.astype(str).mask(cells == 1, "<1").to_csv(index_label="Month")
    return f"Topic: invented\n\n{text}", MONTHS, np.where(cells == 1, 0.5, cells)


def station_record():
    rows = [
        f"  {month:%Y}  {month.month:2}  {level:4}{' *'[i % 7 == 3]}  {50 + i % 9}.5"
        + "  Provisional" * (i > 55)
        for i, (month, level) in enumerate(zip(MONTHS, LEVELS, strict=True))
    ]
    top = ["A station", "  yyyy  mm  tmax   rain", "            degC     mm"]
    return "\n".join(top + rows), MONTHS, LEVELS


@pytest.mark.parametrize(
    ("download", "options", "warning"),
    [
        (wide_years(), ["--series=South"], ""),
        (volumes(10_000), ["--column=Vol."], "'K' as times 1,000"),
        (volumes(200_000), ["--column=Vol."], "'M' as times 1,000,000"),
        (search_trend(), [], "'<1' as 0.5"),
        (station_record(), [], "dropped the flag '*'"),
    ],
    ids=["years across", "thousands", "thousands and millions", "bounds", "flags"],
)
def test_downloads_are_read_rightly_and_forecast(forecast, monkeypatch, download, options, warning):
    text, stamps, values = download
    Path("download.txt").write_text(text)
    read = []
    monkeypatch.setattr(
        "torch_eirc.cli._forecast.read_file", lambda *a: read.append(read_file(*a)) or read[0]
    )
    status, _, err = forecast("download.txt", "--horizon=3", "--out=o.csv", *options, *SMALL)
    assert status == 0 and warning in err
    np.testing.assert_allclose(read[0][0].values, values)
    assert list(read_out("o.csv").index) == list(stamps.shift(3)[-3:])


@pytest.mark.parametrize(
    ("name", "values", "chosen"),
    [
        ("QN_9", [3] * 40 + [1] * 20, "temp"),
        ("Laatu", [3] * 40 + [1] * 20, "temp"),
        ("qc_flag", [0, 1, 0, 2, 0] * 12, "temp"),
        ("lat", NOISE[:60], "temp"),
        ("air quality", np.round(50 + 20 * NOISE[:60]), "air quality"),
        ("cars", [0, 1, 0, 2, 0] * 12, "cars"),
    ],
)
def test_the_default_column_holds_measurements(tmp_path, name, values, chosen):
    frame = pd.DataFrame({name: values, "temp": NOISE[60:120]}, pd.date_range("2024", periods=60))
    frame.to_csv(tmp_path / "f.csv")
    assert read_column(tmp_path / "f.csv").name == chosen


@pytest.mark.parametrize(
    ("base", "code", "kept"), [(0, -1, True), (0, -99, False), (300, -1, False)]
)
def test_a_guessed_marker_close_to_the_values_is_kept(tmp_path, base, code, kept):
    values = np.tile([base, code, *(base + np.array([12, 35, 4, 61, 2]))], 5)
    np.savetxt(tmp_path / "rain.txt", values, "%d")
    log = Log()
    series = read_column(tmp_path / "rain.txt", log)
    np.testing.assert_array_equal(series.values, np.where(kept | (values != code), values, np.nan))
    assert f"missing={code}" in log.notes[0]


def test_a_missing_package_and_a_lack_of_memory_are_named(forecast, monkeypatch):
    Path("a.parquet").write_bytes(b"PAR1")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    status, _, err = forecast("a.parquet", "--horizon", 3)
    assert status == 1 and re.search(r"needs pyarrow.*\[parquet\]", err)

    def exhausted(*arguments):
        raise MemoryError

    write_gas(Path("gas.csv"), 60)
    monkeypatch.setattr("torch_eirc.cli._forecast.Forecaster.forecasts", exhausted)
    status, _, err = forecast("gas.csv", "--horizon", 3)
    assert status == 1 and "error: out of memory" in err


def test_the_plot_puts_the_forecast_after_the_history():
    from matplotlib.figure import Figure

    ax = plot_forecast([1, 2], [3, 4], ([2, 2], [4, 6]), [10, 20, 30, 40], ax=Figure().subplots())
    lines = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert (lines["History"], lines["Forecast"]) == ([[10, 1], [20, 2]], [[30, 3], [40, 4]])
    assert ax.collections[0].get_paths()[0].get_extents().bounds == (30, 2, 10, 4)


def test_the_sunspot_example_is_well_ahead_of_persistence(monkeypatch, tmp_path):
    script = Path(__file__).parents[2] / "examples" / "sunspots.py"
    monkeypatch.setattr(sys, "argv", [str(script), "--neurons=50", f"--plot={tmp_path}/s.png"])
    errors = runpy.run_path(str(script))["errors"]
    assert errors["reservoir"] < 0.6 * errors["persistence"]
    assert (tmp_path / "s.png").exists()


@pytest.mark.parametrize("options", [[], ["--season=24"]])
def test_the_backtest_is_against_the_stronger_seasonal_naive(forecast, options):
    hours = pd.date_range("2024-01-01", periods=24 * 40, freq="h")
    weekends = (hours.day_of_week > 4) & (hours >= "2024-01-27")
    values = 50 + 20 * np.sin(hours.hour / 4) - 15 * weekends + np.resize(NOISE, len(hours))
    values = pd.Series(np.asarray(values), hours, name="load")
    values.to_csv("load.csv")
    _, out, _ = forecast("load.csv", "--horizon=24", *options)
    errors = {lag: values.diff(lag)[720:].abs().mean() for lag in (24, 168)}
    assert errors[168] < errors[24] and "seasonal naive (period 168)" in out


@pytest.mark.parametrize(
    ("start", "module"),
    [(b"PAR1", "pyarrow.parquet"), (b"\xd0\xcf\x11\xe0", "xlrd"), (None, "openpyxl")],
)
def test_a_missing_reader_comes_with_its_command(tmp_path, monkeypatch, start, module):
    path = tmp_path / "data.xlsx"
    pd.Series(NOISE).to_excel(path) if start is None else path.write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ModuleNotFoundError, match=f"^[^\n]*pip install {module.split('.')[0]},"):
        torch_eirc.read_series(path)
