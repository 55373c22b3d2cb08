"""The table of landmark pairs, where one can be shown, switched off or deleted."""

import math
from collections.abc import Callable

import numpy as np
from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Points
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QTreeWidget, QTreeWidgetItem

from ...assess.landmarks import contradicted, landmark_errors
from ..history import Run
from ..views.sides import Layout, sides_in
from .controls import SPACING, button, holding, row, set_shown, theme_colour

_HEIGHT = 110
_VIEW_OVER_GAP, _VIEW_OVER_MARK = 3, 15  # the least width of the view of a pair


class LandmarkTable(Container):
    """A pair is switched off by hiding its two points. ``layers`` gives the chosen Points layers."""

    def __init__(self, viewer: ViewerModel, layers: Callable[[], list[Points]]) -> None:
        self._viewer, self._layers = viewer, layers
        self._errors: dict[bytes, tuple[str, bool]] = {}  # by a pair's coordinates; and whether it is wrong
        self.rows = QTreeWidget()
        self.rows.setHeaderLabels(["Pair", "Error"])
        self.rows.setRootIsDecorated(False)
        self.rows.setFixedHeight(_HEIGHT)
        self.rows.setToolTip(
            "How far the shown result leaves each pair apart. Untick a pair to leave it out."
        )
        self.rows.itemChanged.connect(self._switch)
        self.rows.currentItemChanged.connect(self._enable_buttons)
        self.rows.itemDoubleClicked.connect(self._show)
        self.show_button = button("Show", "Go to the chosen pair in both images.", self._show)
        self.delete_button = button("Delete", "Remove both points of the chosen pair.", self._delete)
        super().__init__(
            widgets=[holding(self.rows), row(self.show_button, self.delete_button)], labels=False
        )
        self.label, self.margins = "Landmarks", (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)

    def take_errors(self, run: Run) -> None:
        """Those of a run's result. A pair that has moved since has none."""
        self._errors, given = {}, run.request.choice.landmarks
        frame = None if run.summary is None else run.summary.registration.frames.get(0)
        if run.summary and frame and given and (points := frame.keywords.get("landmarks")) is not None:
            errors, unit = (
                landmark_errors(frame.deformation, points),
                run.summary.registration.grid.unit_symbol,
            )
            decimals = max(0, 2 - math.floor(math.log10(min(frame.deformation.spacing))))
            verdicts = zip(errors, contradicted(frame.deformation, errors), strict=True)
            for fixed, moving, (error, is_wrong) in zip(
                *(each.points for each in given), verdicts, strict=True
            ):
                text = f"{error:.{decimals}f} {unit}" + ", contradicted" * bool(is_wrong)
                self._errors[_key(fixed, moving)] = text, bool(is_wrong)
        self.refresh()

    def refresh(self) -> None:
        layers = self._layers()
        are_on = pairs_on(layers)
        self.rows.blockSignals(True)
        while self.rows.topLevelItemCount() > len(are_on):
            self.rows.takeTopLevelItem(len(are_on))
        for index, (is_on, number) in enumerate(zip(are_on, np.cumsum(are_on), strict=True)):
            item = self.rows.topLevelItem(index) or QTreeWidgetItem(self.rows)
            text, is_wrong = self._errors.get(_key(*(layer.data[index] for layer in layers)), ("", False))
            item.setText(0, str(number) if is_on else "off")
            item.setText(1, text)
            item.setCheckState(0, Qt.CheckState.Checked if is_on else Qt.CheckState.Unchecked)
            item.setForeground(1, theme_colour(self._viewer, "warning" if is_wrong else "text"))
        self.rows.blockSignals(False)
        self.rows.resizeColumnToContents(0)
        self._enable_buttons()
        set_shown(self, bool(len(are_on)))

    @property
    def _chosen(self) -> int:
        return self.rows.indexOfTopLevelItem(self.rows.currentItem())

    def _enable_buttons(self) -> None:
        self.show_button.enabled = self.delete_button.enabled = self._chosen >= 0

    def _switch(self, item: QTreeWidgetItem) -> None:
        index, is_on = self.rows.indexOfTopLevelItem(item), item.checkState(0) == Qt.CheckState.Checked
        for layer in self._layers():
            layer.shown = np.where(np.arange(len(layer.data)) == index, is_on, layer.shown)

    def _delete(self) -> None:
        index = self._chosen
        for layer in self._layers():
            layer.remove([index])

    def _show(self) -> None:
        index, layers, viewer = self._chosen, self._layers(), self._viewer
        ndim = min(layer.ndim for layer in layers)
        fixed, moving = (np.array(layer.data_to_world(layer.data[index]))[-ndim:] for layer in layers)
        for layer in layers:
            layer.selected_data = {index}

        def look() -> None:
            first = viewer.dims.ndim - ndim
            centre = np.array([*viewer.dims.point[:first], *(fixed + moving) / 2])
            for axis in viewer.dims.not_displayed:
                if axis >= first:
                    viewer.dims.set_point(axis, fixed[axis - first])
            mark = float(layers[0].size[index] * abs(layers[0].scale[-1]))
            across = max(_VIEW_OVER_GAP * float(np.linalg.norm(fixed - moving)), _VIEW_OVER_MARK * mark)
            viewer.scene.camera.center = centre[list(viewer.dims.displayed)].tolist()
            viewer.scene.camera.zoom = min(viewer.canvas.viewbox_size(viewer.layers)) / across

        sides_in(viewer).show(Layout.INPUTS, look)


def pairs_on(layers: list[Points]) -> np.ndarray:
    """For each whole pair, whether it is switched on."""
    if len(layers) < 2 or layers[0] is layers[1]:
        return np.zeros(0, bool)
    count = min(len(each) for layer in layers for each in (layer.data, layer.shown))
    return np.logical_and(layers[0].shown[:count], layers[1].shown[:count])


def _key(fixed: np.ndarray, moving: np.ndarray) -> bytes:
    return np.concatenate([fixed, moving], dtype=float).tobytes()
