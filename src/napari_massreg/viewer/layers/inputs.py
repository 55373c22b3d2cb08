"""A layer as an input of the workflows, which do all reading and resampling."""

from dataclasses import replace

from ...errors import InputError
from ...io.geometry import Geometry
from ...workflows.aligned import AlignedImage
from ...workflows.arrays import ArrayInput, array_input
from ...workflows.inputs import InputImage, ReadOptions
from .output_grid import OutputGrid
from .roles import Role
from .snapshot import LayerSnapshot


def geometry_in_file(layer: LayerSnapshot, space: list[int]) -> Geometry | None:
    """The geometry of the layer's file, if these axes are the file's own axes of space."""
    if layer.origin is None:
        return None
    geometry = layer.origin.image.header.geometry
    return geometry if space == list(range(-len(geometry.grid), 0)) else None


def lie_as_filed(layer: LayerSnapshot, grid: OutputGrid) -> bool:
    """Two files relate as their headers say, which napari cannot show of every direction.

    Any other layers relate as they lie in napari.
    """
    return grid.in_file is not None and geometry_in_file(layer, grid.space) is not None


def layer_input(
    layer: LayerSnapshot, grid: OutputGrid, how: ReadOptions | None = None, *, as_filed: bool = False
) -> ArrayInput:
    """The part of the layer that belongs to the grid: its slice, with all frames and channels."""
    if not layer.has(grid.space[0]):
        raise InputError(
            f"“{layer.name}” has {layer.ndim} axes, too few for this {len(grid.space)}D deformation. "
            "Choose another layer, or register the displayed slice instead of the volume."
        )
    matrix, name = grid.matrix_of(layer.placement), f"“{layer.name}”"
    source = array_input(layer.data, axes_of(layer, grid), name, matrix, grid.unit, layer.rgb, how)
    timed = replace(source.header, seconds_per_frame=grid.seconds_per_frame if source.frames > 1 else None)
    source = replace(source, image=replace(source.image, header=timed))
    if layer.origin is None:
        return source
    file, header = layer.origin.image, source.header
    geometry = geometry_in_file(layer, grid.space) if as_filed else None
    header = replace(header, padding=file.header.padding, notes=file.header.notes)
    image = replace(source.image, header=header.on(geometry or header.geometry))
    # The format says whether values are concentrations, and where ITK takes the file to lie.
    if geometry is not None:
        return replace(source, image=replace(image, path=file.path, suffix=file.suffix))
    values = "concentrations" if InputImage(file).has_concentrations() else None
    return replace(source, image=image, how=replace(source.how, values=values))


def aligned_layer(layer: LayerSnapshot, grid: OutputGrid, *, pixel_on_pixel: bool = False) -> AlignedImage:
    as_filed = lie_as_filed(layer, grid)
    source = layer_input(layer, grid, ReadOptions(ignore_geometry=pixel_on_pixel), as_filed=as_filed)
    return AlignedImage.onto(source, grid.geometry if as_filed else grid.in_world, "the reference")


def axes_of(layer: LayerSnapshot, grid: OutputGrid) -> list[str | int]:
    """For each axis of the layer's data, its letter of "tczyx" or the index of the grid's slice."""
    letters = dict(zip(grid.space, "zyx"[-len(grid.space) :], strict=True))
    axes: list[str | int] = []
    for axis in range(-layer.ndim, 0):
        role = grid.roles[axis] if axis >= -grid.ndim else Role.CHANNELS
        if role is Role.SLICE:
            position = grid.placement.matrix([axis])[0, -1]
            axes.append(index := layer.placement.index_at(axis, position, grid.placement.units))
            if not 0 <= index < layer.shape[axis]:
                raise InputError(
                    f"“{layer.name}” has no slice at this position of the slider. "
                    "Choose one that all the layers have."
                )
        else:
            axes.append(letters.get(axis, "t" if role is Role.TIME else "c"))
    return axes + ["c"] * layer.rgb
