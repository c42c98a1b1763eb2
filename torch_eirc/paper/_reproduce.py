"""Running one of the paper's studies into a folder."""

import json
import os
from dataclasses import asdict
from pathlib import Path

import torch

from .. import __version__
from .._checks import one_of
from .._runtime._files import atomic_path
from ..experiments._shards import local_device, on_rank_zero
from ..io._rows import from_csv
from ._claims import CLAIMS
from ._scales import SCALES, Scale
from ._studies import STUDIES, Lab, Tables, write_table
from ._verdicts import as_markdown


def reproduce(
    study: str,
    out: str | os.PathLike[str],
    scale: str = "quick",
    *,
    seeds: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> Tables:
    """Compute whatever the folder lacks of one study, and judge the paper's claims about it.

    Args:
        study: "fig1" to "fig6", "supp1" to "supp4", or "sampling".
        out: A folder, which several studies of one scale can share. It gets `data/*.csv`,
            `claims/STUDY.csv`, and `claims.md` for all the studies so far.
        scale: "quick"; "full", the paper's 100 runs; or "tiny", which only shows that it runs.
        seeds: The runs behind every bar, curve and map, in place of the scale's own counts.
        device: Where to run.
        progress: Show progress bars on standard error.

    Returns:
        The study's tables by name, and under "claims" the verdicts. `plots.plot_study` draws them.
    """
    one_of("study", study, STUDIES)
    one_of("scale", scale, SCALES)
    folder, where = Path(out), local_device(device)
    sizes = SCALES[scale] if seeds is None else SCALES[scale].with_seeds(seeds)
    on_rank_zero(lambda: _prepare(folder, scale, sizes))
    tables = STUDIES[study](Lab(folder / "data", sizes, where, progress))
    tables["claims"] = [{"study": study, **claim.judge()} for claim in CLAIMS[study](tables)]

    def report() -> None:
        write_table(folder / "claims" / f"{study}.csv", tables["claims"])
        paths = [folder / "claims" / f"{name}.csv" for name in STUDIES]
        texts = [path.read_text(encoding="utf-8") for path in paths if path.exists()]
        with atomic_path(folder / "claims.md") as scratch:
            verdicts = [row for text in texts for row in from_csv(text)]
            scratch.write_text(as_markdown(verdicts), encoding="utf-8")

    on_rank_zero(report)
    return tables


def _prepare(folder: Path, scale: str, sizes: Scale) -> None:
    """Record the scale in a new folder, or check it against the record in a used one."""
    record = folder / "reproduce.json"
    wanted = json.loads(json.dumps({"format_version": 1, "scale": scale, **asdict(sizes)}))
    if record.exists():
        found = json.loads(record.read_text(encoding="utf-8"))
        if any(found.get(name) != value for name, value in wanted.items()):
            raise ValueError(
                f"{folder} holds studies run with other settings (scale {found.get('scale')!r}, "
                f"{found.get('seeds')} seeds for bars): choose another output folder"
            )
    for name in ("data", "claims"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    if not record.exists():
        versions = {"torch_eirc_version": __version__, "torch_version": torch.__version__}
        with atomic_path(record) as scratch:
            scratch.write_text(json.dumps(wanted | versions, indent=2) + "\n", encoding="utf-8")
