"""Generated images, deformations and files for the tests of files, series and the command."""

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from napari_massreg.deformation import from_faces
from napari_massreg.io.formats import write_image


def blob(shape, shift=0.0):
    """A spot on a dim ground, moved by ``shift`` pixels along the last axis."""
    offsets = np.indices(shape) - (np.reshape(shape, (-1, *[1] * len(shape))) - 1) / 2
    offsets[-1] -= shift
    squares = sum((offset / size) ** 2 for offset, size in zip(offsets, shape, strict=True))
    return 20 + 200 * np.exp(-squares / 0.03)


def drifting(count, shape=(20, 24), reach=2.0):
    return np.stack([blob(shape, shift) for shift in np.linspace(0, reach, count)])


def wavy(shape, amplitude=1.5, roughness=0.0, spacing=None):
    """A deformation of the solver's kind, whose components differ, and which holds the walls."""
    rng, faces = np.random.default_rng(0), []
    for axis in range(len(shape)):
        ticks = [
            np.linspace(0, 1, n + 1) if k == axis else (np.arange(n) + 0.5) / n for k, n in enumerate(shape)
        ]
        wave = np.prod([np.sin(np.pi * tick) for tick in np.meshgrid(*ticks, indexing="ij")], axis=0)
        faces.append(amplitude * (1 - 0.8 * axis) * wave + roughness * rng.standard_normal(wave.shape))
    return from_faces(faces, spacing)


def oblique(array):
    """A SimpleITK image that is turned and shifted, with anisotropic pixels."""
    ndim = array.ndim
    turn = Rotation.from_euler("zyx", [30, 0, 0] if ndim == 2 else [30, -20, 50], degrees=True).as_matrix()
    image = sitk.GetImageFromArray(array, isVector=False)
    image.SetDirection(turn[:ndim, :ndim].ravel().tolist())
    image.SetSpacing([0.7, 1.3, 2.1][:ndim])
    image.SetOrigin([-31.5, 12.25, 80.0][:ndim])
    return image


def saved(image, path, **settings):
    sitk.WriteImage(image, str(path), **settings)
    return path


def assert_same_place(image, other):
    assert image.GetSize() == other.GetSize()
    for aspect in ("GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(image, aspect)(), getattr(other, aspect)(), atol=1e-4)


def moved_by_itk(field_path, image, points, template=None):
    """Where ITK takes points of ``image``, in the array indices of ``template``, or else its own."""
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(str(field_path), sitk.sitkVectorFloat64))
    places = (image.TransformContinuousIndexToPhysicalPoint(point[::-1].tolist()) for point in points)
    template = image if template is None else template
    moved = [template.TransformPhysicalPointToContinuousIndex(transform.TransformPoint(at)) for at in places]
    return np.array(moved)[:, ::-1]


def anywhere(shape, count=3000):
    return np.random.default_rng(1).random((count, len(shape))) * shape - 0.5


def dicom_slices(folder, volume, positions, slopes=None, **attributes):
    """Write CT slices under names that do not tell their order, and return the paths in the given order."""
    from pydicom import Dataset, FileMetaDataset, uid

    folder.mkdir(exist_ok=True)
    series, paths = uid.generate_uid(), []
    for number, (plane, position) in enumerate(zip(volume, positions, strict=True)):
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.SOPClassUID, dataset.SeriesInstanceUID, dataset.Modality = uid.CTImageStorage, series, "CT"
        dataset.set_pixel_data(plane.astype(np.int16), "MONOCHROME2", 16)
        dataset.PatientID, dataset.InstanceNumber = "phantom", number + 1
        dataset.ImagePositionPatient = [round(float(value), 5) for value in position]
        dataset.ImageOrientationPatient = [0.8, 0.6, 0, 0, 0, -1]
        dataset.PixelSpacing, dataset.SliceThickness = [0.5, 0.75], 1
        dataset.RescaleSlope, dataset.RescaleIntercept = 1 if slopes is None else slopes[number], -100
        dataset.update(attributes)
        paths.append(folder / f"IM{dataset.SOPInstanceUID[-9:]}")
        dataset.save_as(paths[-1], enforce_file_format=True)
    return paths


def along_normal(count, step=2.5):
    return [np.array([10, -20, 30]) + step * k * np.array([-0.6, 0.8, 0]) for k in range(count)]


def noise(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(1, 250, shape).astype(dtype)


def everything(image):
    """The pixels as (t, c, *grid)."""
    return np.stack([image.read(frame) for frame in range(image.header.frames)])


def copied(image, path):
    values = everything(image).reshape(tuple(image.header.sizes.values()))
    write_image(path, image.header, lambda *position: values[position])
    return path
