"""The real widgets on the real solver.

napari takes seconds to draw a run's layers, so only the tests marked `in_window` get a (shared) window.
The others run on napari's viewer model.
"""

import gc
import os
import sys

import napari
import pytest
from napari.components import ViewerModel
from napari.plugins import _initialize_plugins
from napari.settings import NapariSettings
from qtpy.QtCore import QEvent

from napari_massreg.viewer.tasks import compiling, throttle
from napari_massreg.viewer.views.lines import compile_shapes
from napari_massreg.viewer.views.sides import sides_in
from napari_massreg.viewer.widgets import INSPECT, PLUGIN, REGISTER
from napari_massreg.viewer.widgets.inspection import InspectionWidget
from napari_massreg.viewer.widgets.registration import RegistrationWidget
from napari_massreg.workflows import large_pair, pair
from viewer.driving import PATIENCE, Gate, click


@pytest.fixture(scope="session")
def display():
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        pytest.skip("there is no display; run `make test`, or pytest under xvfb-run")


@pytest.fixture(scope="session")
def qapp_args(display):
    return ["napari"]


@pytest.fixture(scope="session")
def open_window(qapp):
    def open_one():
        viewer = napari.Viewer()
        viewer.window.resize(1366, 768)
        return viewer

    with pytest.MonkeyPatch.context() as patch:  # the developer's own settings are neither read nor written
        patch.setattr(napari.settings, "_SETTINGS", settings := NapariSettings(config_path=None))
        settings._connect_events()  # as `get_settings` does; without it, shapes are triangulated in Python
        patch.setattr(throttle, "perf_counter", lambda: 0.0)  # or a slow machine would draw previews
        _initialize_plugins()  # as the first window does
        compiling.compile_kernels(2, "exact")
        compile_shapes()
        gc.freeze()  # napari collects garbage whenever a layer is removed, and the compiler's heap is large
        yield open_one
        gc.unfreeze()


@pytest.fixture(scope="session")
def window(open_window):
    viewer = open_window()
    yield viewer
    viewer.close()


@pytest.fixture
def viewer(request, open_window, qapp):
    viewer, docked = (
        request.getfixturevalue("window") if "window" in request.fixturenames else ViewerModel(),
        [],
    )
    yield viewer
    viewer.layers.clear()
    sides_in(viewer).release()
    viewer.dims.reset()
    viewer.dims.ndisplay = 2
    if isinstance(viewer, napari.Viewer):
        docked += viewer.window.dock_widgets.values()
        viewer.window.remove_dock_widget("all")
    delete(docked, qapp)


def delete(widgets, qapp):
    for widget in widgets:
        getattr(widget, "native", widget).deleteLater()
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)


@pytest.fixture
def open_widget(viewer, qapp):
    opened = []

    def open_one(name):
        if isinstance(viewer, napari.Viewer):
            return viewer.window.add_plugin_dock_widget(PLUGIN, name, tabify=True)[1]
        opened.append({REGISTER: RegistrationWidget, INSPECT: InspectionWidget}[name](viewer))
        opened[-1].show()
        return opened[-1]

    yield open_one
    viewer.layers.clear()
    delete(opened, qapp)


@pytest.fixture
def settle(qtbot):
    return lambda *widgets: qtbot.waitUntil(lambda: not any(w.busy for w in widgets), timeout=PATIENCE)


@pytest.fixture
def widget(open_widget):
    return open_widget(REGISTER)


@pytest.fixture
def run(widget, settle):
    def run_to_the_end():
        click(widget.register_button)
        settle(widget)
        return widget.status.value

    return run_to_the_end


@pytest.fixture
def inspect(open_widget, settle):
    def open_inspection():
        inspection = open_widget(INSPECT)
        settle(inspection)
        return inspection

    return open_inspection


@pytest.fixture
def gate(monkeypatch):
    """The solver moves only when it is let, and every iterate is shown."""
    gate = Gate(pair.iterate)
    for module in (pair, large_pair):
        monkeypatch.setattr(module, "iterate", gate)
    monkeypatch.setattr(throttle.Throttle, "is_due", lambda self, progress: True)
    yield gate
    gate.let()
