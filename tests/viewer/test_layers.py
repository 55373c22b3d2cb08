"""Layers as users have them. Most of these tests stand for a fault reported against another tool."""

import threading

import dask.array as da
import numpy as np
import pytest

from napari_massreg import register
from napari_massreg.viewer.layers.roles import Role
from napari_massreg.viewer.views.sides import Layout
from napari_massreg.viewer.widgets import REGISTER
from viewer.driving import (
    NEAR,
    PLACEMENT,
    add_pair,
    blob,
    centroid,
    click,
    converged,
    in_window,
    outputs,
    result_in,
    visible,
    world_corners,
)

SHAPE = (32, 40)


@pytest.fixture
def check_copied_call(viewer, widget, qapp):
    def check():
        click(widget.copy_button)
        exec(qapp.clipboard().text(), scope := {"viewer": viewer})
        repeated, shown = scope["result"], result_in(viewer)
        np.testing.assert_allclose(repeated.warped, shown.warped, atol=1e-6)
        assert (repeated.options, repeated.deformation.spacing) == (shown.options, shown.deformation.spacing)

    return check


@pytest.mark.slow
@in_window
def test_a_scale_below_one_becomes_the_spacing(viewer, widget, run, check_copied_call):
    fixed, moving = add_pair(viewer, scale=(0.25, 0.1), units=("um", "um"))
    widget.controls["lam"].value = 2
    run()
    warped = outputs(viewer)["warped"]
    assert result_in(viewer).deformation.spacing == (0.25, 0.1)
    assert warped.data.sum() == pytest.approx(moving.data.sum(), rel=1e-12)
    np.testing.assert_allclose(centroid(warped.data), centroid(fixed.data), atol=NEAR)
    assert all(layer.units == fixed.units for layer in outputs(viewer).values())
    check_copied_call()


@pytest.mark.slow
@in_window
def test_outputs_take_the_placement_of_the_reference_not_the_template(viewer, widget, run, check_copied_call):
    affine = np.array([[1.1, 0.1, -4], [0, 0.9, 2], [0, 0, 1]])
    fixed = viewer.add_image(blob(), scale=(2, 1), translate=(3, -8), rotate=20, shear=[0.2], affine=affine)
    corner = np.array(fixed.data_to_world((15.5, 19.5))) - 30
    viewer.add_image(blob((60, 60), width=0.1), affine=[[1, 0, corner[0]], [0, 1, corner[1]], [0, 0, 1]])
    assert converged(run())
    for layer in outputs(viewer).values():
        for name in PLACEMENT:
            np.testing.assert_allclose(getattr(layer, name), getattr(fixed, name))
        np.testing.assert_allclose(layer.affine.affine_matrix, affine)
        assert layer.affine is not fixed.affine
    assert "resampled onto the reference's grid" in widget.notes.value
    check_copied_call()
    fixed.rotate, fixed.scale, fixed.affine = 0, (1, 1), np.eye(3)
    fixed.translate = corner + 12
    run()
    np.testing.assert_allclose(world_corners(outputs(viewer)["grid"], SHAPE), world_corners(fixed, SHAPE))


def test_a_template_in_other_units_and_pixels_keeps_its_total(viewer, widget, run):
    fixed = viewer.add_image(blob(), scale=(1, 1), units=("um", "um"))
    fine = blob((64, 80), 4)
    viewer.add_image(fine, scale=(500, 500), translate=(-250, -250), units=("nm", "nm"))
    run()
    warped = outputs(viewer)["warped"]
    assert warped.data.sum() == pytest.approx(fine.sum(), rel=1e-12)
    np.testing.assert_allclose(warped.metadata["images"][1], fine.reshape(32, 2, 40, 2).sum(axis=(1, 3)))
    assert "0.00% of its mass fell outside" in widget.notes.value
    assert warped.units == fixed.units
    assert warped.contrast_limits[1] == pytest.approx(4 * fine.max(), rel=1e-3)


def test_a_larger_template_reports_the_mass_beyond_the_reference(viewer, widget, run):
    viewer.add_image(blob())
    viewer.add_image(np.hstack([blob(shift=1), blob(shift=1) / 3]))
    run()
    assert "25.00% of its mass fell outside" in widget.notes.value


def test_negative_values_keep_their_ground_when_resampled(viewer, run):
    viewer.add_image(blob() - 1000)
    viewer.add_image(blob((12, 16), 0.5) - 1000, scale=(2, 2), translate=(4.5, 4.5))
    run()
    template = outputs(viewer)["warped"].metadata["images"][1]
    assert template[0, 0] == pytest.approx(-1000, abs=0.1)
    assert (template + 1000).sum() == pytest.approx(blob((12, 16), 0.5).sum(), rel=1e-3)


def test_a_template_elsewhere_is_refused(viewer, run):
    add_pair(viewer)[1].translate = (500, 0)
    assert "lies wholly outside the reference" in run()


@pytest.mark.parametrize("level", [0, 1])
def test_a_multiscale_layer_gives_its_finest_level_or_the_chosen_one(
    viewer, widget, run, level, check_copied_call
):
    fixed, _ = (
        viewer.add_image([blob((64, 80), shift), blob(SHAPE, shift / 2)], multiscale=True, scale=(3, 2))
        for shift in (0, 3)
    )
    assert widget.inputs.level.visible
    if level:
        widget.inputs.level.value = level
    run()
    warped = outputs(viewer)["warped"]
    assert warped.data.shape == fixed.data[level].shape
    np.testing.assert_allclose(world_corners(warped, warped.data.shape), world_corners(fixed, (64, 80)))
    check_copied_call()


@pytest.mark.slow
@in_window
def test_rgb_is_no_volume_and_all_colours_are_warped(viewer, widget, run, check_copied_call):
    def colours(shift):
        return np.stack([blob(shift=-shift), blob(shift=shift), blob() / 2], axis=-1).astype(np.uint8)

    viewer.add_image(colours(0), rgb=True)
    moving = viewer.add_image(colours(2), rgb=True)
    for menu in (widget.inputs.reference_channel, widget.inputs.template_channel):
        menu.native.setCurrentText("green")
    run()
    warped, deformation = outputs(viewer)["warped"], result_in(viewer).deformation
    assert warped.rgb
    assert deformation.shape == outputs(viewer)["difference"].data.shape == SHAPE
    np.testing.assert_allclose(
        np.moveaxis(warped.data, -1, 0), deformation.warp(np.moveaxis(moving.data, -1, 0))
    )
    np.testing.assert_allclose(centroid(warped.data[..., 1]), centroid(blob()), atol=NEAR)
    check_copied_call()


@pytest.mark.parametrize("axis", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_a_channel_stack_is_no_volume_and_all_channels_are_warped(
    viewer, widget, run, axis, check_copied_call
):
    viewer.add_image(np.stack([blob(), blob()], axis), rgb=False)
    moving = viewer.add_image(np.stack([blob(shift=-2), blob(shift=2)], axis), rgb=False)
    widget.inputs.template_channel.value = 1
    run()
    warped, deformation = outputs(viewer)["warped"], result_in(viewer).deformation
    assert deformation.shape == SHAPE
    np.testing.assert_allclose(
        np.moveaxis(warped.data, axis, 0), deformation.warp(np.moveaxis(moving.data, axis, 0))
    )
    np.testing.assert_allclose(centroid(warped.data.take(1, axis)), centroid(blob()), atol=NEAR)
    check_copied_call()


def test_two_channels_of_one_layer_can_be_registered(viewer, widget, run):
    viewer.add_image(np.stack([blob(), blob(shift=2)]))
    widget.inputs.reference_channel.value, widget.inputs.template_channel.value = 0, 1
    assert converged(run())
    np.testing.assert_allclose(centroid(outputs(viewer)["warped"].data[1]), centroid(blob()), atol=NEAR)


def test_the_displayed_slice_of_a_stack_is_registered_and_stays_in_its_place(
    viewer, widget, run, check_copied_call
):
    placed = {"scale": (5, 1, 1), "translate": (100, 0, 0)}
    fixed = viewer.add_image(np.stack([blob(shift=-z / 4) for z in range(8)]), **placed)
    moving = viewer.add_image(np.stack([blob(shift=z / 4) for z in range(8)]), **placed)
    widget.inputs.axis_menu(-3).value = Role.SLICE
    viewer.dims.set_point(0, 130)
    run()
    warped = outputs(viewer)["warped"]
    np.testing.assert_allclose(warped.data[0], register(fixed.data[6], moving.data[6]).warped, atol=1e-6)
    assert warped.data_to_world((0, 0, 0)) == (130, 0, 0)
    assert viewer.dims.point[0] == 130
    assert "only slice 6 of 8" in widget.notes.value
    check_copied_call()


@pytest.mark.slow
@in_window
def test_lazy_data_is_read_in_the_worker(viewer, widget, run):
    readers = []

    def read(block):
        readers.append(threading.current_thread())
        return block

    class Lazy:
        shape, dtype, ndim, size = SHAPE, np.dtype(float), 2, 32 * 40

        def __getitem__(self, index):
            return read(blob(shift=2)[index])

    viewer.add_image(da.from_array(blob(), chunks=16))
    viewer.add_image(Lazy(), visible=False, contrast_limits=(0, 100))
    readers.clear()
    assert converged(run())
    assert readers
    assert threading.main_thread() not in readers


def test_a_huge_layer_is_refused_unread_but_a_region_of_it_works(viewer, widget, run):
    for shift in (0, 2):
        tiles = da.tile(da.from_array(np.tile(blob(shift=shift), (32, 25))), (40, 40))
        viewer.add_image(
            [tiles, da.zeros((40, 40))], multiscale=True, visible=False, contrast_limits=(0, 100)
        )
    assert "too large" in run()
    widget.inputs.region.value = viewer.add_shapes([[(319.5, 399.5), (351.5, 439.5)]], shape_type="rectangle")
    assert converged(run())
    warped = outputs(viewer)["warped"]
    np.testing.assert_array_equal(warped.metadata["images"][1][8:-8, 10:-10], blob(shift=2))
    assert warped.data_to_world((8, 10)) == (320, 400)
    assert "48 × 60 pixels around the mask" in widget.notes.value


@pytest.mark.parametrize(
    "dtype", [">u2", *(pytest.param(dtype, marks=pytest.mark.slow) for dtype in (bool, np.float16, np.int64))]
)
def test_any_dtype_gives_the_clean_result_without_negative_pixels(viewer, run, dtype):
    fixed, moving = (
        (blob(shift=shift) > 40).astype(dtype) for shift in (0, 1)
    )  # edges, at which splines ring
    for image in (fixed, moving):
        viewer.add_image(image, visible=False)
    run()
    warped = outputs(viewer)["warped"].data
    np.testing.assert_allclose(warped, register(fixed.astype(float), moving.astype(float)).warped, atol=1e-6)
    assert warped.min() >= 0


def two_spots(left, right):
    return np.hstack([blob(shift=left), blob(shift=right)])


def test_a_rectangle_is_a_mask(viewer, widget, run, check_copied_call):
    fixed = viewer.add_image(two_spots(0, 0), scale=(2, 2), rotate=90)
    moving = viewer.add_image(two_spots(-3, 2), scale=(2, 2), rotate=90)
    corners = [fixed.data_to_world(corner) for corner in ((1.6, 39.6), (1.6, 99), (29.4, 99), (29.4, 39.6))]
    widget.inputs.region.value = viewer.add_shapes([corners], shape_type="rectangle")
    run()
    mask = np.zeros((32, 80), bool)
    mask[2:30, 40:] = True
    expected = register(fixed.data, moving.data, 2, mask=mask)
    np.testing.assert_allclose(outputs(viewer)["warped"].data, expected.warped, atol=1e-6)
    check_copied_call()


def test_labels_mask_each_image_on_its_own_grid(viewer, widget, run, check_copied_call):
    viewer.add_image(two_spots(0, 0))
    viewer.add_image(two_spots(-3, 2)[:, 10:], translate=(0, 10))
    labels = np.zeros((16, 40), np.uint8)
    labels[:, 20:] = 7
    for menu in (widget.inputs.region, widget.inputs.template_region):
        menu.value = viewer.add_labels(labels, scale=(2, 2), translate=(0.5, 0.5))
    assert converged(run())
    warped = outputs(viewer)["warped"]
    for mask in warped.metadata["keywords"].values():
        np.testing.assert_array_equal(mask[:, 10:], np.kron(labels, np.ones((2, 2)))[:, 10:] > 0)
    assert len(warped.metadata["keywords"]) == 2
    check_copied_call()


def test_an_empty_region_is_refused(viewer, widget, run):
    add_pair(viewer)
    widget.inputs.region.value = viewer.add_shapes(name="nothing")
    assert "“nothing” marks no pixel" in run()


@pytest.mark.parametrize(
    ("keywords", "size", "role"),
    [
        ({}, 3, Role.CHANNELS),
        ({}, 9, Role.SPACE),
        ({"axis_labels": ("c", "y", "x")}, 9, Role.CHANNELS),
        ({"axis_labels": ("Time (s)", "y", "x")}, 3, Role.TIME),
        ({"units": ("s", "um", "um")}, 9, Role.TIME),
    ],
)
def test_an_axis_is_what_the_layer_says_and_the_user_is_asked(viewer, widget, keywords, size, role):
    add_pair(viewer, (size, 16, 16), **keywords)
    assert widget.inputs.roles == (role, Role.SPACE, Role.SPACE)
    assert widget.inputs.axis_menu(-3).visible


def test_a_lone_stack_is_a_series(viewer, widget):
    viewer.add_image(np.ones((9, 16, 16)))
    menu = widget.inputs.axis_menu(-3)
    assert (menu.label, menu.current_choice) == ("Stack", "a series of 9 frames")


@pytest.mark.slow
@pytest.mark.parametrize("role", [Role.SPACE, Role.SLICE, Role.TIME])
def test_the_choice_for_a_stack_survives_rolling_new_layers_and_a_new_widget(
    viewer, widget, open_widget, role
):
    add_pair(viewer, (9, 16, 20))
    widget.inputs.axis_menu(-3).value = Role.CHANNELS
    widget.inputs.axis_menu(-3).value = role
    viewer.dims.roll()
    viewer.add_points(ndim=3)
    expected = [Role.SPACE] * 3
    expected[0 if role is Role.TIME else viewer.dims.order[0]] = role
    assert viewer.dims.order[0] != 0
    assert widget.inputs.roles == open_widget(REGISTER).inputs.roles == tuple(expected)


def test_pixel_on_pixel_ignores_where_the_template_lies(viewer, widget, run):
    fixed, moving = add_pair(viewer)
    moving.translate, widget.inputs.pixel_on_pixel.value = (500, 0), True
    run()
    made = outputs(viewer)
    np.testing.assert_allclose(made["warped"].data, register(fixed.data, moving.data).warped, atol=1e-6)
    widget.sides.buttons[Layout.TEMPLATE].click()
    assert visible(viewer) == ["moving (aligned)", "grid on the template"]
    assert tuple(made["template"].translate) == (0, 0)
