"""Take the screenshots of the README and of docs/tour.md from the real window: ``make tour``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

WINDOW = (1366, 768)
PARTS = ("pair", "volumes", "movie", "landmarks", "fold")


class Tour:
    def __init__(self, folder):
        from napari_massreg.viewer.demo import open_demo

        self.folder, self.viewer = folder, open_demo()
        self.viewer.window.resize(*WINDOW)
        (self.registration,) = self.viewer.window.dock_widgets.values()
        self.settle()
        self.viewer.reset_view()

    def settle(self):
        from qtpy.QtWidgets import QApplication

        calm_since = time.monotonic()
        while time.monotonic() - calm_since < 0.5:
            QApplication.processEvents()
            time.sleep(0.005)
            if any(getattr(widget, "busy", False) for widget in self.viewer.window.dock_widgets.values()):
                calm_since = time.monotonic()

    def click(self, button):
        getattr(button, "native", button).click()
        self.settle()

    def shoot(self, name):
        from PIL import Image

        self.settle()
        path = self.folder / f"{name}.png"
        self.registration.native.window().grab().save(str(path))
        with Image.open(path) as picture:  # a palette makes the file a third of the size
            small = picture.convert("RGB").quantize(
                256, Image.Quantize.MAXCOVERAGE, 2, dither=Image.Dither.NONE
            )
        small.save(path, optimize=True)
        print(path)

    def register(self):
        self.registration.native.parent().raise_()
        self.click(self.registration.register_button)
        print(self.registration.status.value)
        if "Converged" not in self.registration.status.value:
            raise SystemExit("The run did not converge.")

    def inspect(self):
        from napari_massreg.viewer.widgets.docks import docked
        from napari_massreg.viewer.widgets.inspection import InspectionWidget

        self.click(self.registration.inspect_button)
        return docked(self.viewer, InspectionWidget)

    def begin(self, goal="exact"):
        self.viewer.layers.clear()
        self.viewer.dims.ndisplay = 2
        self.registration.controls["preset"].value = goal
        self.settle()

    def pair(self, scratch):
        from napari_massreg.viewer.views.sides import Layout

        self.register()
        self.shoot("window")
        inspection = self.inspect()
        self.click(inspection.sides.buttons[Layout.BOTH])
        self.viewer.reset_view()
        self.shoot("tour-inspect")
        self.click(inspection.sides.buttons[Layout.REFERENCE])
        inspection.views.view.value = "overlay"
        self.click(inspection.views.before_button)
        self.viewer.reset_view()
        self.shoot("tour-before")
        inspection.views.view.value = "jacobian"

    def fold(self, scratch):
        from napari_massreg.viewer.widgets import PLUGIN

        self.begin()
        self.viewer.open_sample(PLUGIN, "folding_pair")
        self.registration.controls["prevent_folds"].value = False
        self.register()
        self.registration.controls["prevent_folds"].value = True
        self.click(self.inspect().places.next_button)
        self.shoot("tour-fold")

    def volumes(self, scratch):
        from napari_massreg import io
        from napari_massreg.viewer.widgets import PLUGIN

        self.begin()
        for name, volume in zip(("rest", "stress"), organs(), strict=True):
            path = io.save_image(
                scratch / f"{name}.nii.gz", volume, io.Geometry.from_spacing(volume.shape, (3, 2, 2), "mm")
            )
            self.viewer.open(path, plugin=PLUGIN)
        self.register()
        self.shoot("tour-volume")
        inspection = self.inspect()
        self.viewer.dims.ndisplay = 3
        self.viewer.scene.camera.angles = (-15, 25, 10)
        inspection.save(scratch / "field.nii.gz")
        self.shoot("tour-3d")

    def movie(self, scratch):
        from napari_massreg import io
        from napari_massreg.viewer.widgets import PLUGIN

        self.begin("track")
        movie, nuclei = cells()
        geometry = io.Geometry.from_spacing(nuclei.shape, (0.5, 0.5), "µm")
        self.viewer.open(io.save_image(scratch / "cells.ome.tif", movie, geometry, "tcyx"), plugin=PLUGIN)
        self.register()
        self.shoot("tour-movie")
        inspection = self.inspect()
        inspection.views.view.value = "none"
        self.viewer.add_labels(nuclei, name="nuclei", scale=(0.5, 0.5), units=("um", "um")).contour = 1
        self.settle()
        self.click(inspection.actions.measure_button)
        inspection.actions.table.view.scrollToBottom()
        self.viewer.reset_view()
        self.shoot("tour-table")
        self.viewer.window.remove_dock_widget(inspection.actions.table)

    def landmarks(self, scratch):
        from napari_massreg.viewer.widgets import PLUGIN

        self.begin("track")
        self.viewer.open_sample(PLUGIN, "folding_pair")
        self.registration.native.parent().raise_()
        self.registration.more.set_open(True)
        form = self.registration.inputs.landmarks
        self.click(form.add_button)
        for pair in [((13, 13), (23, 23)), ((13, 48), (27, 44)), ((48, 23), (44, 37))]:
            for layer, point in zip(form.layers, pair, strict=True):
                layer.add(point)
        self.register()
        self.shoot("tour-landmarks")
        self.registration.more.set_open(False)


def organs():
    """Two volumes, in which one ball swells and another shrinks, each with its mass kept."""
    z, y, x = np.indices((28, 56, 56)) * np.reshape((1.5, 1, 1), (3, 1, 1, 1))

    def ball(centre, radius):
        distance = np.sqrt((z - 21) ** 2 + (y - centre[0]) ** 2 + (x - centre[1]) ** 2)
        shape = 1 / (1 + np.exp(8 * (distance / radius - 1)))
        return 1e5 * shape / shape.sum()

    return ball((20, 18), 9) + ball((36, 38), 10), ball((21, 18), 11) + ball((35, 37), 8)


def cells(count=8, size=128):
    """A movie of nuclei and fibres that drift, swell and bleach, and the labels of its first frame."""
    rng, pixels = np.random.default_rng(1), np.indices((size, size), float)
    centres = np.indices((6, 6)).reshape(2, -1).T * 36 - 24 + rng.uniform(-9, 9, (36, 2))
    fibres = ndimage.gaussian_filter(rng.normal(size=(size + 64, size + 64)), 3)
    frames = []
    for time_ in range(count):
        stretch = 1 - 0.012 * time_
        y, x = (pixels - size / 2) * stretch + size / 2 - np.reshape((1.2 * time_, -1.6 * time_), (2, 1, 1))
        distances = np.hypot(y[..., None] - centres[:, 0], x[..., None] - centres[:, 1])
        grain = ndimage.map_coordinates(fibres / fibres.std(), [y + 32, x + 32], order=3)
        nuclei = (1 + 0.2 * grain) / (1 + np.exp(distances.min(axis=-1) - 8))
        frames.append(
            rng.poisson(np.stack([400 * nuclei, 100 * np.exp(-4 * grain**2)]) * stretch**2 * 0.94**time_)
        )
        if time_ == 0:
            labels = ndimage.label(distances.min(axis=-1) < 9)[0]
    return np.uint16(frames), labels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "images")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        # napari reads this when it is imported. The pictures should not depend on anyone's settings.
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "settings.yaml")
        tour = Tour(folder)
        for part in arguments.parts:
            getattr(tour, part)(Path(scratch))
        tour.viewer.close()


if __name__ == "__main__":
    main()
