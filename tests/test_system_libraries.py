"""The script runs against stand-ins for the system's commands, so it installs nothing."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the script only acts on Linux")
SCRIPT = Path(__file__).resolve().parents[1] / "scripts" / "system_libraries.sh"


@pytest.fixture
def check(tmp_path):
    def run(*arguments, without=None, user=0):
        libraries = set(re.findall(r"^lib\S+\.so\.\d+", SCRIPT.read_text(), re.MULTILINE)) - {without}
        commands = {
            "uname": "echo Linux",
            "ldconfig": f"printf '%s (libc6)\\n' {' '.join(libraries)}",
            "id": f"echo {user}",
            "sudo": "exit 1",
            "apt-get": 'echo apt-get "$@"',
        }
        for name, body in commands.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "env").symlink_to(shutil.which("env"))
        command = ["/bin/sh", SCRIPT, *arguments]
        return subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)

    return run


def test_a_complete_system_is_left_alone(check):
    done = check()
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_root_installs_just_what_is_missing(check):
    done = check("--xvfb", "--browser", without="libEGL.so.1")
    assert done.returncode == 0
    assert done.stdout.endswith("--no-install-recommends libegl1 xvfb xauth chromium\n")


def test_other_users_get_the_line_to_run(check):
    done = check(without="libxcb-cursor.so.0", user=1000)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.endswith("\nsudo apt-get update && sudo apt-get install -y libxcb-cursor0\n")
