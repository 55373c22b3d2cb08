"""A live ``distributed.Client`` is dask's default scheduler, and must not get in the way of files."""

import pickle

import cloudpickle
import numpy as np
import pytest
import tifffile

from files.made import along_normal, dicom_slices, noise
from napari_massreg import io
from napari_massreg.core.lazy import computed
from napari_massreg.io.lazy import lazy_frames
from napari_massreg.workflows.arrays import array_input

VALUES = noise(3, 6, 8)


@pytest.fixture(scope="module")
def client():
    """It has no worker, so whatever is sent to it never finishes. It refuses that instead."""
    from distributed import Client

    with Client(n_workers=0, processes=False, dashboard_address=None) as client:
        client.get = lambda *graph, **settings: pytest.fail("A computation went to the cluster.")
        yield client


@pytest.fixture(params=[".tif", ".ome.tif", ".nii.gz", ".mha", ".nrrd", ".ome.zarr", ".npy", ".dcm"])
def image(request, tmp_path):
    path = tmp_path / f"a{request.param}"
    if request.param == ".tif":  # its reader holds a lock and an open file
        tifffile.imwrite(path, VALUES, compression="zlib", photometric="minisblack")
    elif request.param == ".dcm":
        dicom_slices(path := tmp_path / "ct", VALUES, along_normal(3))
    else:
        io.save_image(path, VALUES)
    return io.open_image(path)


@pytest.mark.usefixtures("client")
def test_a_lazy_file_is_read_here_and_can_be_sent_elsewhere(image, tmp_path):
    values, whole = np.asarray(image), lazy_frames([image])[0, 0]
    np.testing.assert_array_equal(np.moveaxis(whole, 0, -1)[..., 1], values[1])  # as napari slices it
    np.testing.assert_array_equal(computed(whole.reshape(-1)), values.ravel())
    np.testing.assert_array_equal(array_input(whole + 0, "zyx", "layer").read(0)[0], values)
    np.testing.assert_array_equal(io.open_image(io.save_image(tmp_path / "b.npy", whole + 0)), values)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)), values)
    sent = pickle.loads(cloudpickle.dumps(whole.sum()))
    assert sent.compute(scheduler="synchronous") == values.sum()
