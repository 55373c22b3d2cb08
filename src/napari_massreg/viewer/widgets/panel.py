"""What the two dock widgets have in common."""

import weakref
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pint
from magicgui.widgets import Container, Widget
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QObject, QSize, QTimer
from qtpy.QtWidgets import QFrame, QScrollArea, QSizePolicy, QWidget

from ..tasks.worker import Worker
from ..views.canvas import make_context_current
from ..views.sides import sides_in
from .controls import SPACING, stack
from .docks import join_tabs, mark_as_panel

_WIDTH = 330
_SCROLL_BAR = 14
_LEAST_HEIGHT = 140

_last_calls: set[Callable[[], None]] = set()


def _top(widget: QWidget) -> QWidget:
    """The main window, even from a floating dock."""
    while (parent := widget.parentWidget()) is not None:
        widget = parent
    return widget


def _weakly(method: Callable[..., None]) -> Callable[..., None]:
    """Qt still sends events while the garbage collector takes a widget apart."""
    reference = weakref.WeakMethod(method)
    return lambda *args: None if (alive := reference()) is None else alive(*args)


def _when_destroyed(widget: QWidget, action: Callable[[], None]) -> None:
    """The slot is held here: PyQt would let it be collected with the widget, call it later, and crash."""

    def slot() -> None:
        _last_calls.discard(slot)
        action()

    _last_calls.add(slot)
    widget.destroyed.connect(slot)


class _Presence(QObject):
    """Reports when a widget leaves its dock or its window closes, and when it is back. A hidden tab stays."""

    def __init__(self, widget: Any, report: Callable[[bool], None]) -> None:
        super().__init__(widget)
        self._report, self._docking = report, QTimer(self)
        self._docking.setSingleShot(True)
        self._docking.timeout.connect(self._join_tabs)
        widget.installEventFilter(self)

    def _join_tabs(self) -> None:
        if isinstance(widget := self.parent(), QWidget):
            join_tabs(widget)

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if not vars(self):  # being collected
            return False
        if event.type() == QEvent.Type.ParentChange:
            self._report(watched.parent() is not None)
            self._docking.start(0)  # by then its dock is in the window
        elif event.type() in (QEvent.Type.Show, QEvent.Type.Hide) and not event.spontaneous():
            self._report(not _top(watched).isHidden())
        return False


class _Scrolling(QScrollArea):
    """With ``fits``, it is no higher than its content."""

    def __init__(self, content: QWidget, *, fits: bool) -> None:
        super().__init__()
        self._content, self._fits = content, fits
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setWidgetResizable(True)
        self.setWidget(content)
        self.setMinimumWidth(max(_WIDTH, content.minimumSizeHint().width() + _SCROLL_BAR))
        self.setSizePolicy(
            QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum if fits else QSizePolicy.Policy.Expanding
        )

    def sizeHint(self) -> QSize:
        return QSize(
            _WIDTH,
            self._content.sizeHint().height() + 2 * self.frameWidth() + SPACING
            if self._fits
            else _LEAST_HEIGHT,
        )

    def minimumSizeHint(self) -> QSize:
        return QSize(_WIDTH, min(self.sizeHint().height(), _LEAST_HEIGHT))

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()
        return super().eventFilter(watched, event)


class Panel(Container):
    """A dock widget that scrolls on a small screen, follows the layer list and has a worker."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__(labels=False)
        # napari's proxy would wrap this package's objects too, and break comparisons by identity.
        self._viewer: ViewerModel = getattr(viewer, "__wrapped__", viewer)
        # pint loads its units on first use, and fails if a worker and the event loop both start that.
        pint.get_application_registry().Unit("pixel")
        self._sides = sides_in(self._viewer)
        self._worker, self._present = Worker(self.native), True

    @property
    def busy(self) -> bool:
        return self._worker.busy or self._sides.busy

    def _lay_out(
        self,
        head: Sequence[Widget],
        fixed: Sequence[Widget],
        body: Sequence[Widget],
        foot: Sequence[Widget] = (),
    ) -> None:
        """``head`` and ``body`` scroll when there is no room; ``fixed`` and ``foot`` are always in sight."""
        parts = [stack(each, labels=False) for each in (head, body) if each]
        self.extend([*parts, *fixed, *foot])
        for part in parts:
            part.margins = (0, 0, SPACING, 0)
        parts[-1].native.layout().addStretch()
        area = _Scrolling(parts[-1].native, fits=False)
        self.native.layout().insertWidget(len(parts) - 1 + len(fixed), area, 1)
        if head:
            self.native.layout().insertWidget(0, _Scrolling(parts[0].native, fits=True))
        mark_as_panel(self.native)
        self.native.layout().setSpacing(SPACING)
        self.margins = (6, 4, 2, 4)
        events = self._viewer.layers.events
        for event in (events.inserted, events.removed, events.reordered, events.renamed):
            event.connect(self._on_layers_event)
        events.removing.connect(self._before_removal)
        self._presence = _Presence(self.native, _weakly(self._set_present))
        _when_destroyed(self.native, _weakly(self._stop))

    def _set_present(self, present: bool) -> None:
        if present and not self._present:
            self._present = True
            self._layers_changed()
        elif self._present and not present:
            self._stop()
            self._abandon()

    def _stop(self) -> None:
        self._present = False
        self._worker.drop()

    def _before_removal(self, event: Any = None) -> None:
        make_context_current(self._viewer)

    def _on_layers_event(self, event: Any = None) -> None:
        if self._present:
            self._layers_changed()

    @abstractmethod
    def _layers_changed(self) -> None:
        """Bring the controls up to date with the viewer's layers."""

    @abstractmethod
    def _abandon(self) -> None:
        """Forget the work that was dropped when the widget was closed."""
