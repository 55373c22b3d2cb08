"""For a deformation from a file or a field, which brings no images: the layers that belong to it."""

from collections.abc import Callable, Iterator
from functools import partial

from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Image

from ..layers.channels import other_channels
from ..layers.roles import axis_size
from ..layers.snapshot import LayerSnapshot
from ..tasks import inspecting
from ..tasks.applying import seems_pixel_on_pixel
from ..views.registered import Registration, TemplateLayers
from ..views.sides import Side, sides_in
from .controls import SPACING, Menu, named


class ImageLinks(Container):
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._linked: tuple[object, ...] = ()
        self.reference = Menu(label="Reference", tooltip="The image on whose grid the deformation lies.")
        self.template = Menu(
            label="Template", tooltip="The image that it moves, for comparisons and amounts."
        )
        super().__init__(widgets=[self.reference, self.template])
        self.margins = (0, 0, 0, 0)
        self.native.layout().setSpacing(SPACING)

    def forget(self) -> None:
        self._linked = ()

    def task(
        self, registration: Registration, images: list[Image]
    ) -> Callable[[], Iterator[Registration]] | None:
        """Offer the layers. If the choice is new, the task gives the registration with them."""
        grid = registration.grid
        images = [layer for layer in images if layer.ndim >= -grid.space[0]]
        fitting = [one for one in images if tuple(axis_size([one], a) for a in grid.space) == grid.shape]
        reference = next(iter(fitting), None)
        others = [one for one in fitting[1:] if one not in other_channels(self._viewer, fitting[0])]
        if grid.time_axis is not None:
            others = [one for one in fitting if one.ndim >= -grid.time_axis]
        self.reference.offer([("none", None), *named(images if registration.placed else fitting)], reference)
        is_guess = self._linked[:1] != (registration.group,) or self._linked[2] is None
        self.template.offer([("none", None), *named(images)], next(iter(others), None) if is_guess else None)
        reference, template = self.reference.value, self.template.value
        linked, self._linked = self._linked, (registration.group, reference, template)
        if linked == self._linked:
            return None
        fixed, moving = None if reference is None else LayerSnapshot.of(reference), None
        if fixed is not None and not registration.placed:
            registration = registration.renewed(grid=inspecting.laid_on(grid, fixed))
        registration, sides = registration.renewed(template=None), sides_in(self._viewer)
        if reference is not None:
            for layer in (reference, *other_channels(self._viewer, reference)):
                sides.assign(layer, Side.REFERENCE)
        if template is not None:
            layers = template, *other_channels(self._viewer, template)
            moving = TemplateLayers(
                tuple(map(LayerSnapshot.of, layers)), seems_pixel_on_pixel(template, registration)
            )
            for layer in layers:
                sides.assign(layer, Side.BOTH if template is reference else Side.TEMPLATE)
        on_pixels = reference is not None and seems_pixel_on_pixel(reference, registration)
        return partial(inspecting.with_images, registration, fixed, on_pixels, moving)
