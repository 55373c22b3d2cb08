"""Take the screenshots of the README and of docs/tour.md from the real window: ``make tour``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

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
        """With a new panel, whose list of runs is empty."""
        from napari_massreg.viewer.widgets.docks import open_panel

        self.viewer.layers.clear()
        self.viewer.window.remove_dock_widget("all")
        self.registration = open_panel(self.viewer, type(self.registration))
        self.viewer.dims.ndisplay = 2
        self.registration.controls["preset"].value = goal
        self.settle()

    def pair(self, scratch):
        from napari_massreg.viewer.views.sides import Layout

        self.register()
        self.shoot("window")
        inspection = self.inspect()
        self.shoot("tour-inspect")
        self.click(inspection.sides.buttons[Layout.REFERENCE])
        inspection.views.view.value = "overlay"
        self.click(inspection.views.before_button)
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
        from napari_massreg.viewer.views.sides import Layout
        from napari_massreg.viewer.widgets import PLUGIN

        self.begin()
        self.viewer.open_sample(PLUGIN, "calcium_movie")
        self.registration.controls["preset"].value = "movie"
        self.register()
        self.click(self.registration.means)
        self.shoot("tour-movie")
        self.click(self.registration.means)
        inspection = self.inspect()
        inspection.views.view.value = "none"
        cells = inspection.actions.target.value = self.viewer.layers["cells"]
        cells.visible, cells.contour = True, 1
        self.click(inspection.actions.measure_button)
        self.click(inspection.sides.buttons[Layout.REFERENCE])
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
        self.settle()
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
