"""The parts that both widgets are made of."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import ComboBox, Container, Label, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Layer
from napari.utils.theme import get_theme
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QComboBox, QFileDialog, QSizePolicy, QWidget

SPACING = 4


def theme_colour(viewer: ViewerModel, name: str) -> QColor:
    return QColor(*getattr(get_theme(viewer.theme), name).as_rgb_tuple()[:3])


def stack(
    widgets: Sequence[Widget], *, labels: bool = True, layout: str = "vertical", **keywords: Any
) -> Container:
    container: Container = Container(labels=labels, layout=layout, **keywords)
    container.extend(widgets)  # only then does magicgui give the labels one width
    container.margins = (0, 0, 0, 0)
    container.native.layout().setSpacing(SPACING)
    return container


def row(*widgets: Widget, labels: bool = False, **keywords: Any) -> Container:
    return stack(widgets, labels=labels, layout="horizontal", **keywords)


def holding(native: QWidget) -> Container:
    """A Qt widget among magicgui's."""
    container = stack([], labels=False)
    container.native.layout().addWidget(native)
    return container


def button(text: str, tooltip: str, action: Callable[[], None]) -> PushButton:
    widget = PushButton(text=text, tooltip=tooltip)
    widget.changed.connect(action, max_args=0)
    return widget


class Text(Label):
    """Wrapped plain text, so that a layer's name is never taken for markup. It takes no room while empty."""

    def __init__(self, text: str = "") -> None:
        super().__init__()
        self.native.setTextFormat(Qt.TextFormat.PlainText)
        self.native.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.native.setWordWrap(True)
        policy = QSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        policy.setHeightForWidth(True)
        self.native.setSizePolicy(policy)
        self.say(text)

    def say(self, text: str, colour: QColor | None = None, *, filled: bool = False) -> None:
        self.value = text
        style = "" if colour is None else f"border-left: 3px solid {colour.name()}; padding-left: 3px;"
        if filled and colour is not None:
            style += f"background: rgba({colour.red()}, {colour.green()}, {colour.blue()}, 60);"
        if style != self.native.styleSheet():
            self.native.setStyleSheet(style)
        if text and self.native.parent() is None:
            return  # showing it now would open a window of its own
        self.native.setVisible(bool(text))


class Menu(ComboBox):
    """A drop-down list that long entries do not widen, and whose choice survives a change of its text."""

    def __init__(self, choices: Sequence[tuple[str, Any]] = (), value: Any = None, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.offer(choices, value)
        self.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.native.setMinimumContentsLength(8)

    def reset_choices(self, *_: Any) -> None:
        """napari calls this when the layers change; `offer` does that work."""

    def offer(self, choices: Sequence[tuple[str, Any]], fallback: Any = None) -> None:
        """Keep the present choice if it is among them, or else take ``fallback``, or else the first."""
        if [(self.native.itemText(i), self.native.itemData(i)) for i in range(self.native.count())] == list(
            choices
        ):
            return
        before, values = self.native.currentData(), [value for _, value in choices]
        with self.changed.blocked():
            self.native.clear()
            for text, value in choices:
                self.native.addItem(text, value)
            for wanted in (fallback, before):
                if wanted in values and wanted is not None:
                    self.native.setCurrentIndex(values.index(wanted))
        if self.native.currentData() != before:
            self.changed.emit(self.native.currentData())


def ask_to_save(parent: QWidget, title: str, suffixes: dict[str, str]) -> str | None:
    """``suffixes`` has the suffix of each filter, for a name that is typed without one."""
    dialog = QFileDialog(parent, title, "", ";;".join(suffixes))
    dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
    # So that it asks before the file that is really written is replaced.
    dialog.setDefaultSuffix(next(iter(suffixes.values())))
    dialog.filterSelected.connect(lambda name: dialog.setDefaultSuffix(suffixes[name]))
    path = dialog.selectedFiles()[0] if dialog.exec() else None
    dialog.deleteLater()
    return path


def named(layers: Sequence[Layer]) -> list[tuple[str, Any]]:
    return [(layer.name, layer) for layer in layers]


def set_shown(widget: Widget, shown: bool) -> None:
    """Show or hide a widget with its label, without opening a window for one that has no parent yet."""
    if not shown or widget.native.parent() is not None:
        widget.visible = shown


class Foldout(Container):
    def __init__(self, title: str, tooltip: str, content: Widget) -> None:
        self._title, self._content = title, content
        self.header = button(title, tooltip, lambda: self.set_open(not self.is_open))
        self.header.native.setStyleSheet("text-align: left; background: transparent; padding-left: 0;")
        super().__init__(widgets=[self.header, content], labels=False)
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)
        self.set_open(False)

    def set_open(self, is_open: bool) -> None:
        self.is_open = self._content.visible = is_open
        self.header.text = f"{'▾' if is_open else '▸'} {self._title}"
