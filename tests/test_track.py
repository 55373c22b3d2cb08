"""``preset="track"``: an open border, mass that changes, and landmarks."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg import Deformation, InputError, Options, Status, iterate, register
from napari_massreg.core import prealign
from napari_massreg.core.grid import Grid
from napari_massreg.core.lattice import Lattice
from napari_massreg.core.pair import Masses
from napari_massreg.core.search import Search
from napari_massreg.track import selection
from napari_massreg.track.initialisation import starts, to_indices
from pairs import blobs, inverted_simplices, moving_blobs, smooth_motion
from speckles import distance, speckle
from views import bleaching, views

DRIFTED = views(shift=(6, -9))


def track(pair, *args, **options):
    return register(*pair, *args, preset="track", **options)


@pytest.fixture(scope="module")
def drifted():
    return track(DRIFTED.pair)


def test_tissue_leaves_the_view_and_its_mass_is_accounted_for(drifted):
    assert drifted.converged
    assert drifted.doubts == ()
    assert DRIFTED.error(drifted) < 0.04
    assert drifted.mass_outside > 0.15
    assert drifted.warped.sum() / DRIFTED.template.sum() + drifted.mass_outside == pytest.approx(1, abs=1e-12)
    assert np.mean(drifted.covered != DRIFTED.seen) < 0.01
    assert not drifted.difference[~drifted.covered].any()
    assert drifted.mismatch_after < 0.1 < 0.5 < drifted.mismatch_before
    assert abs(drifted.mass_change - 1).max() < 0.03


@settings(max_examples=4, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.integers(-180, 180), st.tuples(st.integers(-12, 12), st.integers(-12, 12)), st.integers(0, 99))
def test_any_turn_and_shift_is_found_whatever_the_brightness(degrees, shift, seed):
    scene = views(shift=shift, degrees=degrees, gain=bleaching(), offset=500, seed=seed)
    result = track(scene.pair)
    assert result.converged
    assert inverted_simplices(result.deformation) == 0
    assert scene.error(result) < 0.1


@pytest.mark.parametrize("offset", [0, 400])
def test_bleaching_is_mapped_and_not_turned_into_compression(offset):
    scene = views(gain=bleaching(), offset=offset)
    result = track(scene.pair)
    assert scene.error(result) < 0.1
    assert np.sqrt(np.mean((result.mass_change / bleaching() - 1)[result.covered] ** 2)) < 0.04
    assert scene.error(track(scene.pair, sources="none")) > 0.3


def test_a_faint_image_is_not_led_astray_by_its_shading():
    rng, shape = np.random.default_rng(0), (120, 120)
    y, x = np.indices(shape) / 120
    specimen = (1 + 0.12 * views(shape, counts=1e6).template / 1e6) * (
        1 + np.exp(-((y - 0.7) ** 2 + (x - 0.3) ** 2) / 0.2)
    )
    result = track([rng.poisson(600 * specimen * gain) for gain in (bleaching(shape), 1)])
    assert np.linalg.norm(result.deformation.displacement, axis=0).mean() < 1


def test_the_slope_of_uneven_lighting_moves_nothing():
    scene = views(gain=bleaching(), ground=10, counts=100, share=0)
    assert scene.error(track(scene.pair)) < 0.4


def test_a_flash_shows_in_the_map_of_mass_and_moves_nothing():
    scene = views()
    flash = np.exp(-np.square(np.indices((64, 72)) - 30).sum(axis=0) / 25)
    result = track((scene.reference + 2500 * flash, scene.template))
    assert scene.error(result) < 0.06
    assert result.mass_change[30, 30] > 2
    assert abs(result.mass_change[50:] - 1).max() < 0.05


def test_where_mass_is_kept_that_is_used():
    shape, rng = (64, 64), np.random.default_rng(0)
    offset = np.indices(shape) - 31.5
    truth = 0.3 * offset * np.exp(-np.square(offset).sum(axis=0) / 200)
    pair = [rng.poisson(300 * blobs(shape, count=8, moved=each, fineness=0.6)) for each in (truth, None)]
    auto, free = (
        abs(track(pair, sources=each).deformation.displacement - truth)[:, 16:48, 16:48].mean()
        for each in ("auto", "free")
    )
    assert auto < 0.5 * free


def test_an_unknown_offset_does_not_hide_that_mass_is_kept():
    scene = views(ground=2, counts=300, share=0.04, grain=2, offset=1500)
    assert scene.error(track(scene.pair)) < 1.2 * scene.error(track(scene.pair, offset=1500))


def test_an_offset_that_the_fit_refutes_is_dropped(monkeypatch):
    scene = views(ground=2, counts=100)
    monkeypatch.setattr(selection, "hidden_offset", lambda term, _: term.level.template[0].min())
    assert scene.error(track(scene.pair)) < 0.22


def test_compression_that_the_structure_does_not_show_is_not_believed():
    scene = views(gain=0.46 + 0.6 * bleaching(), ground=1, counts=30, share=0.01)
    assert scene.error(track(scene.pair)) < 0.6 * scene.error(track(scene.pair, sources="none"))


@pytest.mark.parametrize("seed", range(3))
def test_a_stretched_texture_that_repeats_is_not_matched_a_period_off(seed):
    rng, x = np.random.default_rng(seed), np.indices((96, 96)) - 47.5
    truth = np.array([0.2 * x[0], -0.1 * x[1]])
    pair = [rng.poisson(200 * (1.2 + np.sin(at / 1.8).prod(axis=0))) for at in (x + truth, x)]
    assert abs(track(pair).deformation.displacement - truth)[:, 10:-10, 10:-10].mean() < 0.2


def test_the_smoothness_follows_the_data():
    tiny, rough = views((96, 96), share=0.001, counts=100), views((96, 96), share=0.05)
    stiff, soft = track(tiny.pair), track(rough.pair)
    assert tiny.error(stiff) < 0.06
    assert rough.error(soft) < 0.04
    assert stiff.options.curvature > 1.5 * soft.options.curvature
    assert rough.error(register(*rough.pair, options=soft.options)) < 0.15


def test_the_material_keeps_its_meaning():
    def swelling(result):
        return result.deformation.jacobian[result.covered].std()

    plain, incompressible = (track(DRIFTED.pair, sources="free", lam=lam) for lam in (0, 1e4))
    assert swelling(incompressible) < 0.5 * swelling(plain)
    soft, stiff, same = (
        track(DRIFTED.pair, alpha=alpha, mu=mu) for alpha, mu in ((1e-5, 1), (1e-5, 1e4), (0.1, 1))
    )
    assert swelling(stiff) < 0.5 * swelling(soft)
    assert np.allclose(stiff.deformation.displacement, same.deformation.displacement, atol=1e-3)


def test_units_do_not_matter(drifted):
    scaled = track((1e-20 * DRIFTED.reference, 1e20 * DRIFTED.template), 1e-3)
    assert np.allclose(scaled.deformation.displacement, drifted.deformation.displacement, atol=1e-3)
    assert scaled.energy == pytest.approx(1e-6 * drifted.energy, rel=1e-2)


def test_steps_are_unfinished_until_the_last(drifted):
    *before, last = iterate(*DRIFTED.pair, preset="track")
    assert np.all(np.diff([step.progress for step in (*before, last)]) >= 0)
    assert before[-1].progress < last.progress == 1
    assert before[0].result.status is Status.UNFINISHED
    assert before[0].result.warped.shape == DRIFTED.reference.shape
    assert np.array_equal(pickle.loads(pickle.dumps(last.result)).warped, drifted.warped)
    assert track(DRIFTED.pair, max_iterations=1).status is Status.MAX_ITERATIONS


def test_torn_tissue_folds_only_when_allowed():
    template = views(grain=2.5).template
    reference = np.concatenate([template[:, :26], template[:, 36:26:-1], template[:, 36:]], axis=1)
    corners = [[5, 5], [5, 66], [58, 5], [58, 66]]  # or the swapped pair would turn the whole image
    options = {
        "sources": "free",
        "alpha": 1e-8,
        "curvature": 5.0,
        "landmarks": ([[32, 27], [32, 35], *corners], [[32, 35], [32, 27], *corners]),
    }
    assert track((reference, template), prevent_folds=False, **options).deformation.folded.any()
    result = track((reference, template), **options)
    assert result.converged
    assert inverted_simplices(result.deformation) == 0


def test_landmarks_and_an_earlier_result_choose_among_equal_matches():
    tile = views((24, 24), counts=1e5, share=0).template
    image, points = np.tile(tile, (3, 4)), np.array([[20.0, 10], [40, 30], [15, 50]])
    assert abs(track((image, image)).deformation.displacement).max() < 0.01
    guided = track((image, image), landmarks=(points, points + np.array([[1, 24], [-1, 23], [0, 25]])))
    resumed = track((image, image), initial=guided)
    for result in (guided, resumed):
        assert np.allclose(result.deformation.to_template(points), points + np.array([0, 24]), atol=0.05)


def test_an_earlier_result_counts_beside_landmarks():
    tile = views((24, 24), counts=1e5, share=0).template
    image, shift = np.tile(tile, (3, 4)), np.zeros((2, 72, 96))
    shift[1] = 24 * np.indices((72, 96))[0] / 71  # a shear, which one pair of points cannot tell
    sheared = ndimage.map_coordinates(image.astype(float), np.indices(image.shape) + shift, mode="grid-wrap")
    options = {"landmarks": ([[0, 30]], [[0, 30]]), "levels": 1}
    alone, both = (
        abs(track((sheared, image), initial=each, **options).deformation.displacement - shift).mean()
        for each in (None, Deformation.from_displacement(shift))
    )
    assert both < 0.2 < 2 < alone


@pytest.mark.parametrize("kind", ["translation", "rigid", "affine"])
def test_prealign_sets_the_first_start_of_an_open_border(kind):
    grid, pair = Grid((48, 52), (1.0, 1.0)), moving_blobs()
    lattice, options = Lattice.spaced(grid.shape, (8, 8)), Options(preset="track", prealign=kind)
    first = starts([Masses(*pair)], grid, lattice, options, None, None)[0]
    wanted = prealign.global_motion(kind, grid, *pair)
    assert np.allclose(to_indices(grid) @ first.motion, wanted @ to_indices(grid))
    points = np.random.default_rng(0).uniform(-20, 20, (30, 2))
    matrix = {"translation": np.eye(2), "rigid": [[0.8, -0.6], [0.6, 0.8]], "affine": [[1.2, 0.3], [0, 0.9]]}[
        kind
    ]
    guided = starts(
        [Masses(*pair)], grid, lattice, options, (points, points @ np.transpose(matrix) + 3), None
    )[0]
    assert np.allclose(guided.motion[:2], np.c_[matrix, [3, 3]], atol=1e-2)


def test_the_result_says_whether_mass_was_kept():
    assert track(views(share=0.05).pair).keeps_mass
    assert not track(views(gain=bleaching()).pair).keeps_mass


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"landmarks": ([[1, 2]], [[1, 2], [3, 4]])}, "unpaired"),
        ({"landmarks": ([[1, 200]], [[1, 2]])}, "outside the image"),
        ({"landmarks": ([[1, np.nan]], [[1, 2]])}, "outside the image"),
        ({"landmarks": ([[1, 2, 3]], [[1, 2, 3]])}, "are 2D"),
        ({"landmarks": [[[1, 2]]]}, "must be a pair"),
        ({"landmarks": ([[1, 2]], [[1, 2]]), "preset": "exact"}, "cannot use landmarks"),
        ({"alpha": 0}, "cannot use boundary='open'"),
        ({"preset": "exact", "sources": "free"}, "cannot use sources"),
        ({"polish": True}, "exact match"),
        ({"linear_solver": "paper"}, "closed border"),
    ],
)
def test_bad_input_is_refused_at_the_call(options, cause):
    with pytest.raises(InputError, match=cause):
        iterate(*DRIFTED.pair, **{"preset": "track"} | options)


@pytest.mark.parametrize("shape", [(4, 4), (5, 300), pytest.param((4, 9, 30), marks=pytest.mark.slow)])
def test_odd_shapes_and_flat_images_end_well(shape):
    image = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1)
    for each in (image, np.ones(shape)):
        result = track((each, each))
        assert result.converged
        assert abs(result.deformation.displacement).max() < 1e-2


@pytest.mark.slow
def test_a_volume_with_thick_slices():
    scene = views((16, 36, 32), shift=(1, -3, 2), grain=(1.0, 1.6, 1.6))
    result = track(scene.pair, (2, 1, 1))
    assert result.converged
    assert scene.error(result) < 0.2
    assert result.warped.sum() / scene.template.sum() + result.mass_outside == pytest.approx(1, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["fixed", "sliding"])
def test_motion_in_a_volume_keeps_its_promises(boundary):
    shape = (28, 32, 30)
    truth = smooth_motion(shape)
    reference, template = (blobs(shape, count=60, fineness=0.8, moved=each) for each in (truth, None))
    result = register(reference, template, preset="motion", boundary=boundary)
    assert result.converged
    assert result.history[-1].linear_iterations == 0  # so the spline served
    assert result.warped.sum() == pytest.approx(template.sum(), rel=1e-12)
    assert abs(result.deformation.displacement - truth).mean() < 0.3 * abs(truth).mean()


def test_a_given_option_is_never_dropped():
    exact = register(*moving_blobs((16, 16))).options
    assert Options(preset="motion", floor=exact.floor).floor == 0.03
    assert Options(preset="track", boundary=exact.boundary).boundary == "fixed"
    assert replace(exact, preset="motion", floor=0.03).floor == 0.03
    assert (
        register(*moving_blobs((16, 16)), options=exact, preset="motion", floor=exact.floor).options.floor
        == 0.03
    )
    for copy in (exact, pickle.loads(pickle.dumps(exact))):
        assert replace(copy, preset="track") == Options(preset="track")


@pytest.mark.slow
def test_real_gated_pet_keeps_its_mass(load_pair):
    pair = load_pair("fair_mouse_pet_3d")
    assert (
        track(pair[:2], *pair[2:]).mismatch_after
        < 0.85 * track(pair[:2], *pair[2:], sources="free").mismatch_after
    )


def test_the_kind_says_how_the_warped_image_is_made():
    kept, bleached = views(share=0.05), views(gain=bleaching())
    for scene, kind, made in (
        (kept, "intensity", "intensity"),
        (kept, "auto", "density"),
        (bleached, "auto", "intensity"),
    ):
        result = track(scene.pair, kind=kind)
        assert np.allclose(result.warped, result.deformation.warp(scene.template, made))


@pytest.mark.slow
def test_a_fine_speckle_that_is_compressed_but_no_brighter_keeps_no_mass():
    template, at = speckle((400, 400), grain=1), np.indices((400, 400), dtype=float)
    truth = 1.3 + 0.3 * np.sin(at * 2 * np.pi / 60 + at[::-1] / 25)
    pair = ndimage.map_coordinates(template, at + truth, mode="mirror"), template
    result = register(*(pair + np.random.default_rng(1).normal(0, 2, at.shape)), preset="track")
    assert not result.keeps_mass
    assert distance(result.deformation.displacement, truth, 5).mean() < 0.04


def test_a_far_start_must_be_beyond_chance():
    def furthest(first, second):
        search = Search(Masses(first, second, (None, None)), Grid(first.shape, (1.0, 1.0)))
        return max(abs(start.motion[:2, 2]).max() + abs(start.degrees) for start in search.starts(turns=True))

    noise = np.random.default_rng(0).normal(100, 10, (4, 2, 64, 64))
    assert max(furthest(*pair) for pair in noise) <= 3
    assert furthest(noise[0, 0], noise[0, 1] + np.roll(noise[0, 0], 20, axis=1)) == 20
