"""Kernels are compiled by a child process, and the window's own process only loads them."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os
from numba.core import event
from napari_massreg.viewer.tasks import compiling

with event.install_recorder("numba:run_pass") as passes:
    compiling.compile_kernels(2, "epi", stop=lambda: True)
    stopped = not compiling._loaded
    compiling.compile_kernels(2, "epi")
print(stopped, len(passes.buffer), any(files for *_, files in os.walk(os.environ["NUMBA_CACHE_DIR"])))
"""


@pytest.mark.slow
def test_with_an_empty_cache_this_process_compiles_nothing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert ran.stdout.split() == ["True", "0", "True"], ran.stderr
