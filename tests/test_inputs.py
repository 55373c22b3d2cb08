import dask.array as da
import numpy as np
import pytest

from napari_massreg import InputError, Options, iterate, register
from pairs import assert_trustworthy, moving_blobs

REFERENCE, TEMPLATE = (np.round(30 * image) for image in moving_blobs((30, 34)))


@pytest.fixture(scope="module")
def clean():
    return register(REFERENCE, TEMPLATE)


def read_only(image):
    return np.broadcast_to(image.copy(), image.shape)


FORMS = {
    **{
        name: lambda image, name=name: image.astype(name)
        for name in ["i1", "u1", ">i2", "u2", ">u4", "i8", "u8", "f2", ">f4", ">f8", "g"]
    },
    "Fortran": np.asfortranarray,
    "strided": lambda image: np.repeat(image[::-1], 2, axis=1)[::-1, ::2],
    "read-only": read_only,
    "dask": lambda image: da.from_array(image, chunks=7),
    "list": np.ndarray.tolist,
    "unmasked": np.ma.array,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_array_gives_the_clean_result(form, clean):
    reference, template = FORMS[form](REFERENCE), FORMS[form](TEMPLATE)
    assert np.array_equal(register(reference, template).warped, clean.warped)
    assert np.array_equal(np.asarray(reference), REFERENCE)
    assert np.array_equal(np.asarray(template), TEMPLATE)


def test_memory_mapped_files(tmp_path, clean):
    np.save(tmp_path / "pair.npy", [REFERENCE, TEMPLATE])
    assert np.array_equal(register(*np.load(tmp_path / "pair.npy", mmap_mode="r")).warped, clean.warped)


def test_masks_of_bool():
    assert_trustworthy(register(REFERENCE > 15, TEMPLATE > 15), TEMPLATE > 15)


@pytest.mark.parametrize(("first", "second"), [(1e-30, 1e-30), (1e30, 1e30), (1e30, 1e-30)])
def test_intensity_scale_does_not_matter(first, second, clean):
    result = register(first * REFERENCE, second * TEMPLATE)
    assert np.allclose(result.deformation.displacement, clean.deformation.displacement, atol=1e-4)
    assert_trustworthy(result, second * TEMPLATE)
    assert any("same mass" in warning for warning in result.warnings) == (first != second)


def test_later_changes_to_the_images_do_not_reach_a_run(clean):
    template = TEMPLATE.copy()
    steps = iterate(REFERENCE, template)
    template[:] = 0
    assert np.array_equal(list(steps)[-1].result.warped, clean.warped)


def test_a_hot_pixel_does_not_flatten_the_image(clean):
    template = TEMPLATE.copy()
    template[3, 4] = 1e6
    result = register(REFERENCE, template)
    assert_trustworthy(result, template)
    assert np.median(abs(result.deformation.displacement - clean.deformation.displacement)) < 0.1
    assert "lone pixel" in result.warnings[0]


def test_ct_numbers_count_mass_from_the_lowest_value():
    lowest = min(REFERENCE.min(), TEMPLATE.min())
    plain, ct = (register(REFERENCE - lowest + shift, TEMPLATE - lowest + shift) for shift in (0, -1000))
    assert (plain.offset, plain.warnings, ct.offset) == (0, (), -1000)
    assert "-1000" in ct.warnings[0]
    assert np.allclose(ct.warped, plain.warped - 1000)


def test_noise_below_zero_adds_no_mass():
    rng = np.random.default_rng(0)
    reference, template = (image - 3 + rng.normal(0, 2, image.shape) for image in (REFERENCE, TEMPLATE))
    result = register(reference, template)
    assert result.converged
    assert result.offset == 0
    assert "taken for noise" in result.warnings[0]
    assert np.array_equal(result.warped, result.deformation.warp(template))


def spoiled(value):
    image = TEMPLATE.astype(type(value))
    image[2, 3] = value
    return image


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (spoiled(np.nan), "template contains NaN"),
        (spoiled(-np.inf), "template contains NaN or infinity"),
        (spoiled(1j), "template has dtype complex"),
        (0 * TEMPLATE, "template is empty"),
        (0 * TEMPLATE - 5, "template is empty"),
        (TEMPLATE[1:], r"\(30, 34\).*\(29, 34\)"),
        (TEMPLATE[:3], "template is too small"),
        (TEMPLATE[0], "2D image or a 3D volume"),
        (np.stack([TEMPLATE] * 3, axis=-1), "colours or channels"),
        (np.ma.masked_greater(TEMPLATE, 20), "masked pixels"),
        ("template.png", "template has dtype"),
        (None, "template has dtype"),
    ],
)
def test_bad_images_are_refused_at_the_call(template, cause):
    with pytest.raises(InputError, match=cause):
        iterate(REFERENCE, template)


@pytest.mark.parametrize("shape", [(4097, 4096), (257, 256, 256), (10**7, 10**7)])
def test_a_huge_image_is_refused_unread(shape):
    class Unreadable:
        def __array__(self, *args, **kwargs):
            raise AssertionError("read")

    image = Unreadable()
    image.shape = shape
    with pytest.raises(InputError, match="reference is too large"):
        register(image, image)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mu", 0),
        ("mu", np.nan),
        ("mu", "1"),
        ("lam", -1),
        ("lam", 1e9),
        ("smoothing", -1),
        ("floor", 1),
        ("tolerance", 0),
        ("levels", 0),
        ("levels", 1.5),
        ("max_iterations", True),
        ("alpha", np.inf),
        ("curvature", 1e7),
        ("boundary", "open"),
        ("prealign", "elastic"),
        ("preset", None),
        ("prevent_folds", "no"),
        ("spacing", (1, 0)),
        ("spacing", (1, 1, 1)),
        ("initial", "result"),
        ("options", {"mu": 1}),
        ("sigma", 1),
    ],
)
def test_bad_settings_are_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        iterate(REFERENCE, TEMPLATE, **{name: value})


def test_a_start_of_another_shape_is_refused(clean):
    with pytest.raises(InputError, match="initial has shape"):
        iterate(REFERENCE.T, TEMPLATE.T, initial=clean)


def test_numpy_scalars_serve_as_options():
    assert Options(mu=np.float32(2), levels=np.int64(3), prevent_folds=np.False_) == Options(
        mu=2.0, levels=3, prevent_folds=False
    )
