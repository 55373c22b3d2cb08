import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from napari_massreg import Options, Status, iterate, register
from napari_massreg.samples import folding_pair
from pairs import assert_trustworthy, blobs, finest, inverted_simplices, linear_iterations, moving_blobs

seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)
shapes = st.one_of(st.tuples(*[st.integers(12, 60)] * 2), st.tuples(*[st.integers(9, 15)] * 3))
steps = st.tuples(*[st.floats(0.5, 2)] * 3)
REFERENCE, TEMPLATE = moving_blobs()


@pytest.fixture(scope="module")
def result():
    return register(REFERENCE, TEMPLATE)


@pytest.mark.parametrize("shape", [(48, 52), (4, 4), (13, 101), (18, 20, 17)])
def test_constraint_holds_by_an_independent_spline(shape):
    reference, template = moving_blobs(shape)
    result = register(reference, template, tolerance=1e-10)
    assert_trustworthy(result, template, 1e-10)
    deformation, (wanted, moving) = result.deformation, result.densities
    padded = np.pad(moving, 24, mode="symmetric")
    carried = ndimage.map_coordinates(
        padded, np.indices(shape) + deformation.displacement + 24, mode="mirror"
    )
    residual = abs(carried * deformation.jacobian - result.mass_factor * wanted).max()
    assert residual == pytest.approx(result.residual, abs=1e-11)


def test_densities_have_equal_mass_between_the_floor_and_one(result):
    reference, template = result.densities
    assert reference.sum() == pytest.approx(template.sum(), rel=1e-12)
    assert max(reference.max(), template.max()) == pytest.approx(1)
    assert min(reference.min(), template.min()) >= 0.03


def test_warped_and_difference_come_from_the_users_own_images():
    result = register(5 * REFERENCE, TEMPLATE)
    assert np.array_equal(result.warped, result.deformation.warp(TEMPLATE))
    assert np.allclose(
        result.difference, result.warped * 5 * REFERENCE.sum() / TEMPLATE.sum() - 5 * REFERENCE
    )
    assert abs(result.difference).mean() < 0.1 * 5 * abs(TEMPLATE - REFERENCE).mean()


def test_energy_is_in_the_units_of_mu_and_spacing():
    plain, scaled = register(REFERENCE, TEMPLATE, lam=1), register(REFERENCE, TEMPLATE, (3, 3), mu=7, lam=7)
    assert scaled.energy == pytest.approx(63 * plain.energy)
    assert np.allclose(scaled.deformation.displacement, plain.deformation.displacement)


def test_lambda_resists_a_change_of_volume(result):
    stiff = register(REFERENCE, TEMPLATE, lam=30)
    assert_trustworthy(stiff, TEMPLATE)
    assert stiff.deformation.jacobian.std() < 0.97 * result.deformation.jacobian.std()


def test_steps_report_every_iteration_and_only_the_last_is_finished(result):
    run = list(iterate(REFERENCE, TEMPLATE))
    assert [(s.level, s.iteration, s.energy) for s in run] == [
        (record.level, record.iteration, record.energy) for record in result.history
    ]
    assert all(a.progress < b.progress and a.level >= b.level for a, b in pairwise(run))
    assert (run[0].level, run[-1].level, run[-1].progress) == (2, 0, 1)
    assert [step.result.status for step in run] == [Status.UNFINISHED] * (len(run) - 1) + [Status.CONVERGED]
    assert run[0].result.warped.sum() == pytest.approx(TEMPLATE.sum(), rel=1e-12)


@pytest.mark.parametrize(("asked", "used"), [(1, 1), (2, 2), (4, 4), (30, 5)])
def test_levels(asked, used):
    assert len({record.level for record in register(REFERENCE, TEMPLATE, levels=asked).history}) == used


def test_a_run_that_fails_says_so_and_returns_its_best_iterate():
    options = {"tolerance": 1e-18, "levels": 1}
    steps = pairwise(iterate(REFERENCE, TEMPLATE, **options))
    first_rise = next(later.iteration for earlier, later in steps if later.residual > earlier.residual)
    result = register(REFERENCE, TEMPLATE, max_iterations=first_rise, **options)
    assert not result.converged
    assert "Raise" in result.status.message
    assert result.residual == min(record.residual for record in finest(result)) < finest(result)[-1].residual


def test_folds_appear_only_when_allowed():
    reference, template = folding_pair()
    assert_trustworthy(register(reference, template), template)
    free = register(reference, template, prevent_folds=False)
    assert free.converged
    assert inverted_simplices(free.deformation) >= free.deformation.folded.sum() > 0
    assert free.history[-1].folded_cells == free.deformation.folded.sum()


def test_sliding_walls_let_tissue_move_along_them_and_cost_less(result):
    sliding = register(REFERENCE, TEMPLATE, boundary="sliding")
    assert_trustworthy(sliding, TEMPLATE)
    assert sliding.energy < result.energy
    wall = np.column_stack([np.full(52, -0.5), np.arange(52)])
    assert np.allclose(result.deformation.to_template(wall), wall, atol=1e-12)
    across, along = abs(sliding.deformation.to_template(wall) - wall).max(axis=0)
    assert across < 1e-12
    assert along > 0.05


@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_curvature_smooths_in_few_iterations(alpha):
    reference, template = moving_blobs((96, 96))
    reference = reference + np.random.default_rng(0).uniform(0, 0.2, reference.shape)
    plain, bent = (register(reference, template, alpha=alpha, curvature=length) for length in (0, 10))
    assert bent.converged
    bending = [
        np.square([ndimage.laplace(u) for u in each.deformation.displacement]).sum() for each in (plain, bent)
    ]
    assert bending[1] < 0.95 * bending[0]
    assert linear_iterations(bent) <= 12 * len(finest(bent)) <= 60


def test_regularised_solution_minimises_its_own_objective():
    def objective(result, alpha):
        wanted, moving = result.densities
        phi = np.indices(wanted.shape) + result.deformation.displacement
        carried = ndimage.map_coordinates(moving, phi, mode="reflect") * result.deformation.jacobian
        return np.square(carried - result.mass_factor * wanted).sum() + alpha * result.energy

    results = {alpha: register(REFERENCE, TEMPLATE, mu=2, alpha=alpha) for alpha in (0.03, 0.05, 0.08)}
    assert min(results, key=lambda alpha: objective(results[alpha], 0.05)) == 0.05


def test_keywords_win_over_options_and_the_result_records_them():
    result = register(REFERENCE, TEMPLATE, options=Options(lam=2, floor=0.1), floor=0.2)
    assert result.options == Options(lam=2, floor=0.2)


def test_another_preset_drops_only_the_old_presets_values():
    options = pickle.loads(pickle.dumps(Options(floor=0.03)))
    assert (options.smoothing, options.alpha) == (1, 0)
    changed = replace(options, preset="motion")
    assert (changed.smoothing, changed.alpha, changed.floor) == (None, None, 0.03)


def test_concurrent_runs_agree_with_a_lone_one(result):
    with ThreadPoolExecutor(3) as pool:
        for other in pool.map(lambda _: register(REFERENCE, TEMPLATE), range(3)):
            assert np.array_equal(other.warped, result.warped)


@seeded
@given(shapes, steps, st.sampled_from([np.uint8, np.int32, np.float16, np.float64]), st.integers(0, 99))
def test_any_smooth_motion_is_matched_and_keeps_the_total(shape, spacing, dtype, seed):
    reference, template = ((40 * image).astype(dtype) for image in moving_blobs(shape, seed))
    assert_trustworthy(register(reference, template, spacing[: len(shape)]), template)


@seeded
@given(shapes, steps, st.sampled_from(["exact", "motion"]))
def test_identical_images_give_the_identity(shape, spacing, preset):
    image = blobs(shape)
    result = register(image, image, spacing[: len(shape)], preset=preset)
    assert result.converged
    assert abs(result.deformation.displacement).max() < 1e-9


@pytest.mark.slow
@seeded
@given(shapes, steps, st.integers(0, 99))
def test_transposing_and_flipping_the_images_does_so_to_the_answer(shape, spacing, seed):
    pair, spacing = moving_blobs(shape, seed), spacing[: len(shape)]
    u = register(*pair, spacing).deformation.displacement
    transposed = register(*(image.T for image in pair), spacing[::-1]).deformation.displacement
    flipped = register(*(image[::-1] for image in pair), spacing).deformation.displacement[:, ::-1].copy()
    flipped[0] *= -1
    assert abs(np.array([component.T for component in transposed[::-1]]) - u).max() < 0.01
    assert abs(flipped - u).max() < 0.01
