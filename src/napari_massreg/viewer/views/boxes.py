"""Share layers out to the boxes of napari's grid mode, each of which takes ``stride`` layers in a row."""

from collections.abc import Collection, Sequence
from typing import TypeVar

T = TypeVar("T")

LONGEST_STRIDE = 50  # napari's limit
_ROW_BONUS = 1.1  # one row reads best, so another shape must show the images clearly larger


def packed(boxes: Sequence[Sequence[T]], shown: Collection[T]) -> tuple[list[T], int] | None:
    """An order of all the layers and a stride, with which each box has its own ``shown`` layers.

    Only the last box may be short, so hidden layers fill the others up: their own first. The result is None
    if there are too few hidden layers for that. A box that shows nothing takes no room.
    """
    counts = [sum(layer in shown for layer in box) for box in boxes]
    stride, rows, spare = max([*counts, 1]), [], []
    last = max((index for index, count in enumerate(counts) if count), default=0)
    for index, (box, count) in enumerate(zip(boxes, counts, strict=True)):
        hidden = [layer for layer in box if layer not in shown]
        surplus = hidden[stride - count :] if count and index < last else hidden
        spare += surplus
        if count:
            rows.append([layer for layer in box if layer not in surplus])
    for row in rows[:-1]:
        missing = stride - len(row)
        if missing > len(spare):
            return None
        row[:0], spare = spare[:missing], spare[missing:]
    below = (
        len(spare) - len(spare) % stride
    )  # whole boxes of them go to the bottom of the list, out of the way
    order = spare[:below] + [layer for row in rows for layer in row] + spare[below:]
    return (order, stride) if stride <= LONGEST_STRIDE else None


def best_shape(count: int, canvas: Sequence[float], image: Sequence[float]) -> tuple[int, int]:
    """The rows and columns in which ``count`` images come out largest. Both sizes are (height, width)."""

    def zoom(shape: tuple[int, int]) -> float:
        fits = min(
            room / parts / max(size, 1e-30) for room, parts, size in zip(canvas, shape, image, strict=True)
        )
        return fits * (_ROW_BONUS if shape[0] == 1 else 1)

    return max(((rows, -(-count // rows)) for rows in range(1, count + 1)), key=zoom)
