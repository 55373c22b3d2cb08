"""The manifest's contributions, each opened as napari opens it."""

from pathlib import Path

import pytest
from app_model.types import MenuItem
from napari._app_model import get_app_model
from qtpy.QtWidgets import QApplication, QScrollArea

import napari_massreg
from napari_massreg.viewer.demo import open_demo
from napari_massreg.viewer.widgets import INSPECT, PLUGIN, REGISTER
from viewer.driving import add_pair, click, converged, in_window, outputs


def test_the_top_level_manifest_is_the_packages():
    packaged = Path(napari_massreg.__file__).with_name("napari.yaml")
    assert (Path(__file__).parents[2] / "napari.yaml").read_text() == packaged.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("key", ["grey_matter", "paper_example", "folding_pair"])
def test_each_sample_opens_and_converges(viewer, run, key):
    assert len(viewer.open_sample(PLUGIN, key)) == 2
    assert converged(run())


@in_window
def test_both_widgets_open_from_the_layers_register_menu(viewer, open_widget):
    app = get_app_model()
    items = [item for item in app.menus.get_menu("napari/layers/register") if isinstance(item, MenuItem)]
    ours = [item.command for item in items if item.command.id.startswith(PLUGIN)]
    viewer.window.activate()
    QApplication.processEvents()
    for command in ours:
        app.commands.execute_command(command.id).result()
    QApplication.processEvents()
    registration, inspection = viewer.window.dock_widgets.values()
    registration.inspect_button.enabled = True
    click(registration.inspect_button)
    assert [name.split(" (")[0] for name in viewer.window.dock_widgets] == [REGISTER, INSPECT]
    assert registration.native.window().tabifiedDockWidgets(registration.native.parent()) == [
        inspection.native.parent()
    ]


@pytest.mark.slow
@in_window
def test_the_widgets_fit_a_small_screen(viewer, widget, run, settle, qtbot):
    add_pair(viewer, (3, 32, 40), (0, 2, 2))[0].name = "a long name " * 30
    run()
    widget.more.set_open(True)
    click(widget.inspect_button)
    panels = list(viewer.window.dock_widgets.values())
    settle(*panels)
    assert "map" in outputs(viewer)
    for panel in panels:
        panel.native.parent().raise_()
        qtbot.wait(50)
        least = panel.native.window().minimumSizeHint()
        assert least.width() <= 1366
        assert least.height() <= 700  # leaving room for the desktop's own bars
        for area in panel.native.findChildren(QScrollArea):
            assert area.widget().width() <= area.viewport().width() <= 420
        button = (widget.register_button if panel is widget else panel.save_button).native
        assert button.visibleRegion().boundingRect() == button.rect()


@pytest.mark.slow
def test_the_demo_opens_ready_to_register(open_window, settle):
    viewer = open_demo()
    (widget,) = viewer.window.dock_widgets.values()
    settle(widget)
    names = widget.reference.current_choice, widget.template.current_choice
    viewer.close()
    assert names == ("grey matter reference", "grey matter template")


@pytest.mark.slow
@in_window
def test_the_grid_gets_its_handles_when_it_is_edited(viewer, run):
    add_pair(viewer)
    run()
    grid = outputs(viewer)["grid"]
    handles = viewer.window._qt_viewer.layer_to_visual[grid].node.highlight_vertices
    assert not handles.visible
    grid.visible = True  # napari edits no hidden layer
    grid.mode = "select"
    assert handles.visible
