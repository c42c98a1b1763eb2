"""Hand the arguments to a subcommand, and turn a user's mistake into one line."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from .. import __version__
from .._lazy import install_advice

# Each module loads only when its command runs, and offers `run(command, arguments)`.
_COMMANDS = {
    "forecast": ("._forecast", "forecast the series in a file"),
    "compare": ("._compare", "score the paper's five variants side by side"),
    "reproduce": ("._reproduce", "run the paper's studies, as data and plots"),
    "fit": ("._lightning", "tune and fit a reservoir from a YAML config"),
    "test": ("._lightning", "score a checkpoint"),
    "check": ("._check", "verify and time the back ends on a device"),
    "compile": ("._compile", "compile the CPU kernels ahead of their first use"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="torch-eirc",
        description="Excitatory-inhibitory reservoir computing.",
        epilog="Run 'torch-eirc COMMAND --help' for a command's options.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary, add_help=False)
    command = parser.parse_args(words[:1] or ["--help"]).command

    try:
        importlib.import_module(_COMMANDS[command][0], __package__).run(command, words[1:])
    except KeyboardInterrupt:
        return _fail(command, "interrupted", 130)
    except ModuleNotFoundError as error:
        if (advice := install_advice(error)) is None:
            raise
        return _fail(command, advice)
    except MemoryError as error:
        return _fail(command, str(error) or "out of memory; use less data or fewer neurons")
    except (ValueError, OSError) as error:
        return _fail(command, str(error))
    return 0


def _fail(command: str, message: str, status: int = 1) -> int:
    print(f"torch-eirc {command}: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return status
