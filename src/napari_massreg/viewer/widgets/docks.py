"""Open a panel once, as a tab beside the other."""

from typing import Any, TypeVar

from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

_MARK = "massreg_panel"

T = TypeVar("T")


def docked(viewer: Any, kind: type[T]) -> T | None:
    return next((widget for widget in viewer.window.dock_widgets.values() if isinstance(widget, kind)), None)


def open_panel(viewer: Any, kind: Any) -> Any:
    """napari's menu and `add_plugin_dock_widget` name a dock differently, so each would open its own."""
    panel = docked(viewer, kind)
    if panel is None:
        panel = kind(viewer)
        viewer.window.add_dock_widget(panel, name=f"{kind.TITLE} (MassReg)", tabify=False)
        join_tabs(panel.native)
    dock = panel.native.parent()
    dock.show()
    dock.raise_()
    return panel


def mark_as_panel(widget: QWidget) -> None:
    widget.setProperty(_MARK, True)


def join_tabs(widget: QWidget) -> None:
    """One above the other, neither panel would have room on a laptop."""
    dock = widget.parentWidget()
    if not isinstance(dock, QDockWidget) or not isinstance(window := dock.parentWidget(), QMainWindow):
        return
    for other in window.findChildren(QDockWidget):
        is_beside = window.dockWidgetArea(other) == window.dockWidgetArea(dock) and not other.isFloating()
        if other is not dock and is_beside and (inner := other.widget()) and inner.property(_MARK):
            if other not in window.tabifiedDockWidgets(dock):
                window.tabifyDockWidget(other, dock)
            dock.show()
            dock.raise_()
            return
