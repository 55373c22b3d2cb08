"""The command ``massreg``."""

import sys
from collections.abc import Sequence
from importlib.metadata import version

from ..errors import InputError
from ..io.image import EXTRA
from . import apply, inspect, register, series
from .console import Exit, complain
from .flags import Parser

_COMMANDS = {"register": register, "series": series, "apply": apply, "inspect": inspect}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console need not know Greek, or a file name's script
            stream.reconfigure(errors="backslashreplace")
    try:
        flags = _parser().parse_args(arguments)
        return int(_COMMANDS[flags.command].run(flags))
    except InputError as error:
        return complain(str(error), Exit.BAD_INPUT)
    except ModuleNotFoundError as error:
        return complain(f"This format needs the package {error.name}. {EXTRA}", Exit.BAD_INPUT)
    except OSError as error:
        return complain(str(error), Exit.FAILED)
    except MemoryError:
        return complain("There is not enough memory. Crop the images, or bin them.", Exit.FAILED)
    except KeyboardInterrupt:
        return complain("Interrupted. A series resumes when it is run again.", Exit.INTERRUPTED)


def _parser() -> Parser:
    parser = Parser(
        prog="massreg",
        description="Elastic image registration with exact mass preservation.",
        epilog="Exit codes: 0 done, 1 failed, 2 bad input, 3 not converged, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=version("napari-massreg"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in _COMMANDS.items():
        command.add_flags(commands.add_parser(name, help=command.SUMMARY, description=command.SUMMARY))
    return parser
