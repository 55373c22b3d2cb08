"""elastix, optical flow and ANTs, set up as the benchmarks compare against them."""

import importlib.util
import tempfile
import time
from dataclasses import dataclass

import numpy as np
from scipy import ndimage


@dataclass
class Outcome:
    seconds: float  # of the registration alone
    warped: np.ndarray  # in the template's units
    displacement: np.ndarray  # (d, *shape), in pixels


def _unit_range(image):
    image = np.asarray(image, np.float32)
    return np.ascontiguousarray((image - image.min()) / np.ptp(image))


def _in_units_of(template, warped):
    return warped * (float(template.max()) - float(template.min())) + float(template.min())


def elastix(reference, template, spacing):
    """For times against the exact match: B-splines on four levels, with the mass-preserving metric."""
    import itk

    parameters = itk.ParameterObject.New()
    settings = parameters.GetDefaultParameterMap("bspline", 4, 16.0)
    settings["Metric"] = ["SumSquaredTissueVolumeDifference"]
    settings["Registration"] = ["MultiResolutionRegistration"]
    settings["AirValue"], settings["TissueValue"] = ["0"], ["1"]
    parameters.AddParameterMap(settings)
    return _run_elastix(reference, template, spacing, parameters)


def elastix_default(reference, template, spacing, start="affine"):
    """For accuracy: its default maps, with mutual information. A global stage, then knots 16 pixels apart."""
    import itk

    parameters = itk.ParameterObject.New()
    parameters.AddParameterMap(parameters.GetDefaultParameterMap(start, 4))
    parameters.AddParameterMap(parameters.GetDefaultParameterMap("bspline", 4, 16.0))
    return _run_elastix(reference, template, np.divide(spacing, min(spacing)), parameters)


def _run_elastix(reference, template, spacing, parameters):
    import itk

    fixed, moving = (itk.image_from_array(_unit_range(image)) for image in (reference, template))
    for image in (fixed, moving):
        image.SetSpacing([float(step) for step in spacing[::-1]])
    method = itk.ElastixRegistrationMethod.New(
        fixed, moving, parameter_object=parameters, log_to_console=False
    )
    start = time.perf_counter()
    method.Update()
    seconds = time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        transform = method.GetTransformParameterObject()
        field = itk.array_from_image(
            itk.transformix_deformation_field(moving, transform, output_directory=folder)
        )
    displacement = np.moveaxis(field[..., ::-1] / spacing, -1, 0)
    return Outcome(seconds, _in_units_of(template, itk.array_from_image(method.GetOutput())), displacement)


def optical_flow(reference, template):
    """OpenCV's dense inverse search, preset MEDIUM, down to the finest scale, on 8-bit images. 2D only."""
    import cv2

    low, high = min(reference.min(), template.min()), max(reference.max(), template.max())
    pair = [
        np.round(255 * (image - float(low)) / (float(high) - low)).astype(np.uint8)
        for image in (reference, template)
    ]
    method = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    method.setFinestScale(0)
    start = time.perf_counter()
    displacement = np.moveaxis(method.calc(*pair, None)[..., ::-1], -1, 0).astype(float)
    seconds = time.perf_counter() - start
    warped = ndimage.map_coordinates(
        template.astype(float), np.indices(template.shape) + displacement, order=1
    )
    return Outcome(seconds, warped, displacement)


def has_ants():
    return importlib.util.find_spec("ants") is not None


def ants_syn(reference, template, spacing):
    """SyN alone, with 40, 20 and 10 iterations."""
    import ants

    steps = [float(step) for step in spacing]
    fixed, moving = (ants.from_numpy(_unit_range(image), spacing=steps) for image in (reference, template))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        found = ants.registration(
            fixed, moving, "SyNOnly", reg_iterations=(40, 20, 10), outprefix=f"{folder}/"
        )
        seconds = time.perf_counter() - start
        field = ants.image_read(found["fwdtransforms"][0]).numpy()
    return Outcome(
        seconds, _in_units_of(template, found["warpedmovout"].numpy()), np.moveaxis(field / steps, -1, 0)
    )
