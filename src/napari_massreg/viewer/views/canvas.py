"""Ways round faults and gaps of napari 0.9. They reach into napari, and do nothing if it has changed."""

from contextlib import suppress
from typing import Any

import napari
from napari.layers import Shapes


def open_viewers() -> list[Any]:
    """Every window's viewer. A file may be dropped on another window than the active one."""
    viewers = [napari.current_viewer(), *getattr(napari.Viewer, "_instances", ())]
    return [viewer for viewer in viewers if viewer is not None]


def canvas_widget(viewer: Any) -> Any:
    """The Qt widget that napari draws in, or None if there is no window."""
    with suppress(AttributeError):
        return viewer.window._qt_viewer.canvas.native
    return None


def make_context_current(viewer: Any) -> None:
    """Call before a layer is removed: napari frees its buffers in whichever OpenGL context is current."""
    with suppress(AttributeError, RuntimeError):  # there is no window, or not any more
        canvas_widget(viewer).makeCurrent()


def defer_editing_aids(viewer: Any, layer: Shapes) -> None:
    """Draw no handles, highlights or text until the user wants them.

    Even when they are empty, their shaders take over a second to compile without a graphics card.
    """
    with suppress(AttributeError, KeyError):
        node = viewer.window._qt_viewer.layer_to_visual[layer].node
        aids = [node.shape_highlights, node.highlight_lines, node.highlight_vertices, node.text]

        def reveal(event: Any) -> None:
            while aids:
                aids.pop().visible = True

        for aid in aids:
            aid.visible = False
        for events in (layer.events.mode, layer.text.events):
            events.connect(reveal)
