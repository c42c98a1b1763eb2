"""Redraw the tutorials' pictures by running their code, and say how long each page took."""

import argparse
import contextlib
import re
import shutil
import tempfile
import time
from pathlib import Path

import matplotlib

TUTORIALS = Path(__file__).resolve().parents[1] / "docs" / "tutorials"


def draw(page: Path) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        start = time.perf_counter()
        exec("\n".join(blocks), {"__name__": "__main__"})
        print(f"{page.name}: {time.perf_counter() - start:.0f} s")
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, TUTORIALS / "figures")


if __name__ == "__main__":
    names = sorted(page.stem for page in TUTORIALS.glob("*.md"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", nargs="+", choices=names, default=names)
    matplotlib.use("Agg")
    for name in parser.parse_args().pages:
        draw(TUTORIALS / f"{name}.md")
