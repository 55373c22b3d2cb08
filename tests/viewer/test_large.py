"""Pyramids and large images in the window."""

import numpy as np
import pytest
import tifffile

from napari_massreg.io import lazy
from napari_massreg.io.tiff import reader
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import blob, converged, outputs


def write_pyramid(path, channels):
    with tifffile.TiffWriter(path) as file:
        sizes = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        file.write(channels, subifds=1, tile=(16, 16), metadata=sizes)
        file.write(channels[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    return path


@pytest.mark.slow
def test_a_pyramid_opens_as_multiscale_layers_whose_levels_can_be_registered(viewer, widget, run, tmp_path):
    for name, shift in (("r", 0), ("t", 4)):
        channels = np.stack([blob((64, 80), shift), blob((64, 80), shift, 0.2)])
        layers = viewer.open(write_pyramid(tmp_path / f"{name}.ome.tif", channels), plugin=PLUGIN)
    assert [layer.level_shapes.tolist() for layer in layers] == [[[64, 80], [32, 40]]] * 2
    np.testing.assert_array_equal(layers[1].data[1], channels[1, ::2, ::2])
    assert tuple(layers[1].scale) == (0.5, 0.5)
    widget.inputs.level.value = 1
    assert converged(run())
    assert outputs(viewer)["warped 1"].data.shape == (32, 40)


def test_a_large_image_without_a_pyramid_is_multiscale_too(viewer, widget, tmp_path, monkeypatch):
    def counted(page, index):
        sizes.append((values := read_part(page, index)).size)
        return values

    sizes, read_part, image = [], reader.read_part, blob((128, 160))
    monkeypatch.setattr(reader, "read_part", counted)
    monkeypatch.setattr(lazy, "_LARGEST_PLANE", 100**2)
    monkeypatch.setattr(lazy, "_COARSEST", (40**2, 0))
    tifffile.imwrite(tmp_path / "a.ome.tif", image, tile=(16, 16))
    (layer,) = viewer.open(tmp_path / "a.ome.tif", plugin=PLUGIN)
    assert sizes == [32 * 40]
    np.testing.assert_array_equal(layer.data[2], image[::4, ::4])
    np.testing.assert_array_equal(layer.data[0][5:9, 100:], image[5:9, 100:])
    assert len(widget.inputs.level.choices) == 0  # levels that skip pixels would lose mass
