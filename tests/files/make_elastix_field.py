"""Write saved/elastix-*: run ``python -m files.make_elastix_field`` in tests/, with itk-elastix installed."""

import re
import tempfile
from pathlib import Path

import itk
import numpy as np

from files.made import blob, oblique, saved

SHAPE = (20, 24)
SAVED = Path(__file__).parent / "saved"

with tempfile.TemporaryDirectory() as name:
    folder, image = Path(name), oblique(blob(SHAPE))
    fixed, moving = (
        itk.imread(saved(oblique(blob(SHAPE, shift)), folder / f"{shift}.mha"), itk.F) for shift in (0, 2)
    )
    settings = itk.ParameterObject.New()
    settings.AddParameterMap(settings.GetDefaultParameterMap("bspline", 1, 8.0))
    _, transform = itk.elastix_registration_method(fixed, moving, parameter_object=settings)
    field = itk.transformix_deformation_field(moving, transform, output_directory=name)
    itk.imwrite(field, SAVED / "elastix-field.nii.gz")

    indices = np.indices(SHAPE)[:, 1::4, 1::5].reshape(2, -1).T
    (folder / "in.txt").write_text(f"index\n{len(indices)}\n" + "".join(f"{x} {y}\n" for y, x in indices))
    itk.transformix_filter(
        moving, transform, fixed_point_set_file_name=f"{name}/in.txt", output_directory=name
    )
    places = re.findall(r"OutputPoint = \[ (\S+) (\S+) \]", (folder / "outputpoints.txt").read_text())
    moved = [image.TransformPhysicalPointToContinuousIndex(list(map(float, at)))[::-1] for at in places]
    np.savetxt(SAVED / "elastix-points.csv", np.hstack([indices, moved]), "%.8g", ",")
