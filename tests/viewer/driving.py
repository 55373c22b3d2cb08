"""Use the widgets as a person would."""

import re
import threading

import numpy as np
import pytest

from napari_massreg.viewer.views.outputs import tagged

PATIENCE = 180_000  # in milliseconds; the first test may wait for the compiler
PLACEMENT = ("scale", "translate", "rotate", "shear")
NEAR = 0.25  # in pixels, of a shift of 2: the default floor carries a tenth of the motion

in_window = pytest.mark.usefixtures("window")


def blob(shape=(32, 40), shift=0.0, width=0.13):
    """A bright spot on a dark ground, ``shift`` pixels from the centre."""
    shifts = np.broadcast_to(shift, len(shape))
    offsets = [
        (index - (n - 1) / 2 - s) / n for index, n, s in zip(np.indices(shape), shape, shifts, strict=True)
    ]
    return 100 * np.exp(-np.square(offsets).sum(axis=0) / (2 * width**2))


def centroid(image):
    return np.array([(index * image).sum() for index in np.indices(image.shape)]) / image.sum()


def add_pair(viewer, shape=(32, 40), shift=2.0, **keywords):
    return (
        viewer.add_image(blob(shape), name="fixed", **keywords),
        viewer.add_image(blob(shape, shift), name="moving", **keywords),
    )


def click(button):
    assert button.enabled
    button.native.click()


def converged(status):
    """Whether a status line is led by the mismatch, and says that the run converged."""
    return bool(re.match(r"Mismatch [\d.]+% → [<\d.]+%.*\. Converged", status))


def visible(viewer):
    return [layer.name for layer in viewer.layers if layer.visible]


def outputs(viewer):
    """The plugin's layers by role; of several sets, the latest."""
    return {
        tag.role: layer for layer, tag in sorted(tagged(viewer), key=lambda one: one[1].registration.serial)
    }


def boxes(viewer):
    """The names of the layers on screen, box by box and from the bottom up."""
    inside = [indices for _, indices in viewer.canvas.grid.iter_viewboxes(viewer.layers)]
    names = [[viewer.layers[i].name for i in indices if viewer.layers[i].visible] for indices in inside]
    return [box for box in names if box]


def result_in(viewer):
    return outputs(viewer)["warped"].metadata["result"]


def world_corners(layer, shape):
    """Where the outer corners of the layer's last two axes lie."""
    rows, columns = shape
    corners = [(-0.5, -0.5), (rows - 0.5, -0.5), (-0.5, columns - 0.5)]
    return np.array([layer.data_to_world(corner)[-2:] for corner in corners])


class Gate:
    """Stands in for `iterate`, and holds the real solver after each step until it is let through."""

    def __init__(self, iterate):
        self._iterate, self._passes = iterate, threading.Semaphore(0)
        self.steps, self.thread = 0, None

    def __call__(self, *args, **keywords):
        self.thread = threading.current_thread()
        for step in self._iterate(*args, **keywords):
            self.steps += 1
            yield step
            self._passes.acquire()

    def let(self, steps=10_000):
        self._passes.release(steps)
