"""Open napari on the grey-matter sample, ready to register: ``python -m napari_massreg.viewer.demo``."""

import napari

from .widgets import PLUGIN, REGISTER


def open_demo() -> napari.Viewer:
    viewer = napari.Viewer()
    viewer.open_sample(PLUGIN, "grey_matter")
    viewer.window.add_plugin_dock_widget(PLUGIN, REGISTER)
    viewer.reset_view()
    return viewer


if __name__ == "__main__":
    _viewer = open_demo()
    napari.run()
