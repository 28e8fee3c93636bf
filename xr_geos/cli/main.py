"""Parses the command line, runs one command, and turns errors into messages and exit codes."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from xr_geos.cli import browse, demo, doctor, extract, files, info, plot, store, varanal
from xr_geos.cli.shared import Parser
from xr_geos.errors import GeosError, Message

# Each has `add_parser(commands)`, which sets `run(args) -> exit code` as a default.
_COMMAND_MODULES = (browse, info, demo, files, extract, store, plot, varanal, doctor)
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `xr-geos`. Exit codes: 0 done, 1 failed or found problems, 2 bad usage."""
    args = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A path need not be valid text.

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        print(f"xr-geos: warning: {_worded(message, args)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            return int(args.run(args))
    except BrokenPipeError:
        # The reader (`| head`) has gone; keep the interpreter's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (GeosError, OSError) as error:
        print(f"xr-geos: error: {_worded(error, args)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("xr-geos: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    parser = Parser(prog="xr-geos", description="Read NASA GMAO's GEOS data.")
    parser.add_argument("--version", action="version", version=f"xr-geos {version('xr-geos')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMAND_MODULES:
        module.add_parser(commands)
    return parser


def _worded(message: Exception | str, args: argparse.Namespace) -> str:
    """Word an error or a warning in terms of the flags that this command has."""
    if isinstance(message, Message):
        return message.in_command(keywords=vars(args))
    return str(message)
