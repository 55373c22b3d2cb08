"""Take the screenshots of the README and of docs/tour.md from the real window: ``make tour``."""

import argparse
import os
import tempfile
import time
from pathlib import Path

WINDOW = (1366, 768)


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
            if any(widget.busy for widget in self.viewer.window.dock_widgets.values()):
                calm_since = time.monotonic()

    def click(self, button):
        button.native.click()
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
        self.click(self.registration.register_button)
        if not self.registration.status.value.startswith("Converged"):
            raise SystemExit(self.registration.status.value)

    def inspect(self):
        self.click(self.registration.inspect_button)
        return list(self.viewer.window.dock_widgets.values())[-1]

    def take(self, scratch):
        from napari_massreg.viewer.widgets import PLUGIN

        viewer = self.viewer
        self.register()
        self.shoot("window")

        inspection = self.inspect()
        switches = inspection.views.switches
        switches["grid"].value = False
        self.shoot("tour-inspect")

        switches["jacobian"].value, switches["overlay"].value = False, True
        self.click(inspection.views.before_button)
        self.shoot("tour-before")

        switches["overlay"].value = False
        outlined = (viewer.layers["grey matter template"].data > 128).astype("uint8")
        viewer.add_labels(outlined, name="mask", units=("mm", "mm"), visible=False)
        viewer.layers["difference"].visible = False
        self.settle()
        self.click(inspection.apply_button)
        self.shoot("tour-apply")

        inspection.save(scratch / "brain.massreg")
        self.settle()
        viewer.layers.clear()
        viewer.open(scratch / "brain.massreg", plugin=PLUGIN)
        self.settle()
        print(inspection.figures.value)

        viewer.layers.clear()
        viewer.open_sample(PLUGIN, "folding_pair")
        self.registration.controls["prevent_folds"].value = False
        self.register()
        switches["jacobian"].value = True
        self.settle()
        self.click(inspection.places.next_button)
        self.shoot("tour-fold")
        viewer.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "images")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        # napari reads this when it is imported. The pictures should not depend on anyone's settings.
        os.environ["NAPARI_CONFIG"] = str(Path(scratch) / "settings.yaml")
        Tour(folder).take(Path(scratch))


if __name__ == "__main__":
    main()
