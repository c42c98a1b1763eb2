"""`torch-eirc reproduce`: the paper's studies, as data, figures and verdicts."""

import argparse
import importlib
from collections import Counter
from pathlib import Path

from .. import plots
from .._runtime._files import atomic_path
from ..experiments._shards import world
from ..paper._reproduce import reproduce
from ..paper._studies import STUDIES


def run(command: str, arguments: list[str]) -> None:
    """Parse the arguments, and run and draw each study."""
    parser = argparse.ArgumentParser(
        prog=f"torch-eirc {command}",
        description="Run the paper's studies. Run it again to resume, or to redraw the figures.",
        epilog="studies:\n" + "\n".join(f"  {n:<9}{s.__doc__}" for n, s in STUDIES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("studies", nargs="*", metavar="STUDY", help="default: all")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    size = parser.add_mutually_exclusive_group().add_argument
    size("--full", action="store_true", help="the paper's 100 runs, on finer grids")
    size("--tiny", action="store_true", help="toy sizes, only to see that everything runs")
    add("--seeds", type=int, metavar="N", help="runs behind every bar, curve and map")
    add("--device", default="cpu", help="a torch device, such as cuda; default: %(default)s")
    add("--no-plots", action="store_true", help="skip the figures, which need Matplotlib")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.studies if name not in STUDIES]:
        parser.error(f"unknown study {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    if not options.no_plots:
        importlib.import_module("matplotlib")  # say that it is missing before the long part

    scale = "full" if options.full else "tiny" if options.tiny else "quick"
    first = world()[0] == 0
    for study in dict.fromkeys(options.studies or STUDIES):
        tables = reproduce(study, options.out, scale, seeds=options.seeds, device=options.device)
        if first and not options.no_plots:
            with atomic_path(options.out / f"{study}.png") as scratch:
                plots.plot_study(study, tables).savefig(scratch, dpi=110)
        if first:
            count = Counter(claim["verdict"] for claim in tables["claims"])
            tally = f"{count['holds']} hold, {count['fails']} fail, {count['unclear']} unclear"
            print(f"{study}: of its claims {tally}", flush=True)
    if first:
        print(f"Results are in {options.out}; start with {options.out / 'claims.md'}")
