"""Files open, show and save while a ``distributed.Client`` is dask's default scheduler."""

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel

from napari_massreg import io
from napari_massreg.viewer import reader, writer
from napari_massreg.viewer.views.lazy import lazy_stack


def test_a_file_opens_and_saves_for_imagej_without_the_cluster(tmp_path):
    from distributed import Client

    values = np.random.default_rng(0).random((3, 6, 8))
    path = str(io.save_image(tmp_path / "a.nii", values))
    with Client(n_workers=0, processes=False, dashboard_address=None) as client:
        client.get = lambda *graph, **settings: pytest.fail("A computation went to the cluster.")
        ((data, keywords, _),) = reader.get_reader(path)(path)
        viewer = ViewerModel()
        layer = viewer.add_image(data, **keywords)
        viewer.add_image(lazy_stack(values.shape, values.__getitem__))
        viewer.dims.set_current_step(0, 2)
        writer.write_images(str(tmp_path / "b.tif"), [layer.as_layer_data_tuple()])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), values.astype(np.float32))
