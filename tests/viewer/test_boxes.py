"""Sharing layers out to the boxes of napari's grid mode."""

from hypothesis import given, settings
from hypothesis import strategies as st

from napari_massreg.viewer.views.boxes import best_shape, packed


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.booleans(), max_size=5), min_size=1, max_size=3))
def test_each_box_gets_its_own_visible_layers_unless_too_few_are_hidden(flags):
    boxes = [[(box, index) for index in range(len(each))] for box, each in enumerate(flags)]
    shown = [layer for box in boxes for layer in box if flags[layer[0]][layer[1]]]
    wanted = [own for box in boxes if (own := [layer for layer in box if layer in shown])]
    gaps = sum(max(map(len, wanted)) - len(box) for box in wanted[:-1])
    packing = packed(boxes, shown)
    assert (packing is None) == (gaps > sum(map(len, boxes)) - len(shown))
    if packing is not None:
        order, stride = packing
        assert sorted(order) == [layer for box in boxes for layer in box]
        groups = [
            [one for one in order[i : i + stride] if one in shown] for i in range(0, len(order), stride)
        ]
        assert [group for group in groups if group] == wanted


def test_the_shape_follows_the_images():
    shapes = [best_shape(3, (700, 700), image) for image in ((900, 100), (100, 900), (100, 100))]
    assert shapes == [(1, 3), (3, 1), (2, 2)]
