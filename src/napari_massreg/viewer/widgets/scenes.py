"""The list of a file's scenes, from which further ones are opened."""

from collections.abc import Callable, Sequence

from magicgui.widgets import Container
from napari.components import ViewerModel
from qtpy.QtWidgets import QAbstractItemView, QListWidget

from ...errors import InputError
from ...io.image import Image
from ..file_layers import LayerData
from .controls import Text, button, holding


class SceneList(Container):
    TITLE = "Scenes"

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layers_of: Callable[[int], Sequence[LayerData]] = lambda _: ()
        self.caption, self.rows = Text(), QListWidget()
        self.rows.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.rows.itemDoubleClicked.connect(lambda _: self._open())
        self.open_button = button("Open", "Add the selected scenes as layers.", self._open)
        super().__init__(widgets=[self.caption, holding(self.rows), self.open_button], labels=False)

    def offer(self, image: Image, layers_of: Callable[[int], Sequence[LayerData]]) -> None:
        """``image`` is the scene that is open. ``layers_of`` opens another, by its number."""
        self._layers_of, names = layers_of, image.scenes
        self.caption.say(
            f"{image.path.name} holds {len(names)} images or positions, and “{names[image.header.scene]}” "
            "was opened. Select others to open them too."
        )
        self.rows.clear()
        self.rows.addItems([f"{number}  {name}" for number, name in enumerate(names)])

    def _open(self) -> None:
        try:
            for number in sorted(map(self.rows.row, self.rows.selectedItems())):
                for data, keywords, _ in self._layers_of(number):
                    self._viewer.add_image(data, **keywords)
        except InputError as error:
            self.caption.say(str(error))
