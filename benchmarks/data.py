"""The real pairs that the benchmarks run on."""

import os
import sys
from pathlib import Path

import numpy as np

ORDINARY = {
    "grey matter": "mni_gm_z100_z103_2d",
    "BrainWeb": "brainweb_t1_z30_z31_2d",
    "EPI": "ge_epi_pepolar_2d",
    "rat lung": "itk_ratlung_2d",
    "Drosophila": "drosophila_histone_series_2dt",
}
HARD = {"hands": "fair_hands_2d", "two brains": "ants_r16_r64_2d"}
VOLUMES = {"PET volume": "fair_mouse_pet_3d", "EPI volume": "ge_epi_pepolar_3d"}


def arrays(name):
    if "MASSREG_TEST_DATA" not in os.environ:
        sys.exit("Set MASSREG_TEST_DATA to the folder that holds pairs/ (see docs/development.md).")
    stem = (ORDINARY | HARD | VOLUMES)[name]
    with np.load(Path(os.environ["MASSREG_TEST_DATA"], "pairs", f"{stem}.npz")) as file:
        return dict(file)


def pair(name):
    """(reference, template, spacing)"""
    found = arrays(name)
    return found["reference"], found["template"], tuple(map(float, found["spacing"]))
