"""Open napari on the grey-matter sample, ready to register: ``python -m napari_massreg.viewer.demo``."""

import napari

from .tasks.compiling import compile_kernels
from .widgets import PLUGIN
from .widgets.docks import open_panel
from .widgets.registration import RegistrationWidget


def open_demo() -> napari.Viewer:
    print("Compiling the solver. This is slow only the first time.", flush=True)
    compile_kernels(2, "exact")
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "grey_matter")
    open_panel(viewer, RegistrationWidget)
    viewer.reset_view()
    return viewer


if __name__ == "__main__":
    _viewer = open_demo()
    napari.run()
