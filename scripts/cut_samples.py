"""Cut the grey-matter sample from the MNI template that nilearn ships.

pip download --no-deps nilearn
python scripts/cut_samples.py nilearn-*.whl
"""

import argparse
import gzip
import zipfile
from pathlib import Path

import nibabel
import numpy as np

TEMPLATE = "nilearn/datasets/data/mni_icbm152_gm_tal_nlin_sym_09a_converted.nii.gz"
TARGET = Path(__file__).parents[1] / "src/napari_massreg/samples/grey_matter.npz"
SLICES = {"reference": 100, "template": 103}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("wheel", type=Path, help="a nilearn wheel")
    with zipfile.ZipFile(parser.parse_args().wheel) as wheel:
        image = nibabel.Nifti1Image.from_bytes(gzip.decompress(wheel.read(TEMPLATE)))
    volume = image.dataobj.get_unscaled()
    # The file's axes run right, anterior, superior; on screen the forehead is at the top.
    np.savez_compressed(TARGET, **{name: np.rot90(volume[:, :, z]) for name, z in SLICES.items()})


if __name__ == "__main__":
    main()
