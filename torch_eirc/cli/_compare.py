"""`torch-eirc compare`: the paper's five variants as a table or as JSON."""

import argparse
import json
from collections.abc import Sequence

from .. import __version__
from ..experiments._shards import world
from ..metrics._rows import Row, distinct, select
from ..paper._compare import DEFAULT_SEEDS, compare
from ..paper._presets import TASKS, VARIANTS

_DECIMALS = {"memory": 1, "narma10": 4, "mackey-glass": 0, "lorenz": 2}


def run(command: str, arguments: list[str]) -> None:
    """Parse the arguments, run the comparison and print it."""
    parser = argparse.ArgumentParser(
        prog=f"torch-eirc {command}",
        description="Score the paper's five variants side by side, with its settings.",
    )
    add = parser.add_argument
    add("--task", nargs="+", action="extend", choices=TASKS, help="default: all four")
    add("--seeds", type=int, default=DEFAULT_SEEDS, metavar="N", help="default: %(default)s")
    add("--hidden-size", type=int, default=500, metavar="N", help="neurons; default: %(default)s")
    add("--device", default="cpu", help="a torch device, such as cuda; default: %(default)s")
    add("--json", action="store_true", help="print JSON, with every seed's score")
    options = parser.parse_args(arguments)

    size, tasks = options.hidden_size, options.task or list(TASKS)
    cells = compare(tasks, options.seeds, device=options.device, hidden_size=size)
    if world()[0] != 0:
        return
    if options.json:
        versions = {"format_version": 1, "torch_eirc_version": __version__}
        report = {**versions, "seeds": options.seeds, "hidden_size": size, "results": cells}
        print(json.dumps(report, indent=2))
    else:
        print(_table(cells, options.seeds))


def _table(cells: Sequence[Row], seeds: int) -> str:
    # Each title splits over two lines, to keep the table inside 80 columns.
    titles = [TASKS[task].split(" ", 1) for task in distinct(cells, "task")]
    lines = [["", *words] for words in zip(*titles, strict=True)]
    for variant, name in VARIANTS.items():
        lines.append([name, *map(_entry, select(cells, variant=variant))])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    what = f"Mean (standard error) over {seeds} seeds." if seeds > 1 else "One seed."
    text += ["", f"{what} Higher is better, except for RMSE."]
    if any(cell["outlasted"] for cell in cells):
        text.append("> marks a lower bound: some forecasts were still valid at the horizon.")
    for cell in select(cells, metric="rmse"):
        # An error has no upper limit, so one failed reservoir can swamp the mean.
        if failed := sum(score > 10 * cell["median"] for score in cell["scores"]):
            text.append(
                f"{TASKS[cell['task']]}, {VARIANTS[cell['variant']]}: the median is "
                f"{cell['median']:.4f}; {failed} of {seeds} seeds scored over ten times that."
            )
    return "\n".join(text)


def _entry(cell: Row) -> str:
    decimals, error = _DECIMALS[cell["task"]], cell["standard_error"]
    mean = f"{'>' if cell['outlasted'] else ''}{cell['mean']:.{decimals}f}"
    return mean if error is None else f"{mean} ({error:.{decimals}f})"
