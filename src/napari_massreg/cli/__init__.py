"""The command ``massreg``. It imports little until `main` runs, so that Ctrl-C always ends it quietly."""

import sys
from collections.abc import Sequence

from ..errors import InputError
from .console import Exit, complain

_COMMANDS = ("register", "series", "batch", "epi", "apply", "measure", "inspect")
_AFTER_CTRL_C = {
    "series": " Run it again without --overwrite to resume: finished frames are kept.",
    "batch": " Run it again without --overwrite to resume: finished rows are kept.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console need not know Greek, or a file name's script
            stream.reconfigure(errors="backslashreplace")
    words = sys.argv[1:] if arguments is None else arguments
    try:
        return _run(arguments)
    except InputError as error:
        return complain(str(error), Exit.BAD_INPUT)
    except OSError as error:
        return complain(str(error), Exit.FAILED)
    except MemoryError:
        return complain("There is not enough memory. Crop the images, or bin them.", Exit.FAILED)
    except KeyboardInterrupt:
        return complain("Interrupted." + _AFTER_CTRL_C.get(next(iter(words), ""), ""), Exit.INTERRUPTED)


def _run(arguments: Sequence[str] | None) -> int:
    from importlib import import_module
    from importlib.metadata import version

    from ..io.failures import EXTRA
    from ..large.limits import TooLargeForExact
    from ..workflows.wording import too_large_words
    from .console import tile_progress
    from .flags import Parser

    parser = Parser(
        prog="massreg",
        description="Elastic image registration with exact mass preservation.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 not converged, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=version("napari-massreg"))
    parsers = parser.add_subparsers(dest="command", required=True)
    commands = {name: import_module(f".{name}", __name__) for name in _COMMANDS}
    for name, command in commands.items():
        command.add_flags(parsers.add_parser(name, help=command.SUMMARY, description=command.SUMMARY))
    flags = parser.parse_args(arguments)
    try:
        with tile_progress(flags.quiet):
            return int(commands[flags.command].run(flags))
    except TooLargeForExact as error:
        binning = f"--binning {error.binning}, which still delivers the full size"
        raise InputError(
            f"{too_large_words(error)} Run it with {binning}, or with --preset track."
        ) from error
    except ModuleNotFoundError as error:
        raise InputError(f"This format needs the package {error.name}. {EXTRA}") from error
