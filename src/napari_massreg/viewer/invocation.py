"""A run as the command would be asked for it."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..workflows.given import as_flags


@dataclass(frozen=True)
class Invocation:
    command: str  # "register", "series" or "epi"
    images: tuple[Path, ...]  # absolute, so that no name is taken for a flag
    settings: dict[str, Any]  # the flags, under the names of the workflows' arguments

    def line(self, output: Path) -> str:
        """For a terminal. A file's name stays one word, whatever it holds."""
        words = [
            "massreg",
            self.command,
            *map(str, self.images),
            *as_flags({"output": output} | self.settings),
        ]
        return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
