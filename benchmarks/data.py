"""The real images that the benchmarks run on."""

import importlib.util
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
WITH_TRUTH = {
    "speckle": "speckle_2d",
    "kidney": "kidney_sections_2d",
    "lung": "lung_ct_3d",
    "liver": "liver_mri_3d",
}


def folder():
    if "MASSREG_TEST_DATA" not in os.environ:
        sys.exit("Set MASSREG_TEST_DATA to the folder that holds pairs/ (see docs/development.md).")
    return Path(os.environ["MASSREG_TEST_DATA"])


def arrays(name):
    stem = (ORDINARY | HARD | VOLUMES | WITH_TRUTH)[name]
    with np.load(folder() / ("truth" if name in WITH_TRUTH else "pairs") / f"{stem}.npz") as file:
        return dict(file)


def pair(name):
    """(reference, template, spacing)"""
    found = arrays(name)
    return found["reference"], found["template"], tuple(map(float, found["spacing"]))


def picture(name):
    import SimpleITK

    return SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(folder() / "files" / name))


def scenes():
    """The module scenes.py, which lies beside the data."""
    spec = importlib.util.spec_from_file_location("scenes", folder().resolve().parent / "scenes.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
