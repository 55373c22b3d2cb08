"""Error bars on the motion."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from napari_massreg import Options, register
from napari_massreg.core.pair import prepared_pair
from napari_massreg.result import errors_of
from napari_massreg.track.posterior import Posterior
from napari_massreg.track.uncertainty import _Refit
from napari_massreg.uncertainty import motion_errors
from pairs import moving_blobs
from views import bleaching, stains, views


def coverage(scene, result):
    """The share of the true displacement's components that lie in the 90% intervals."""
    inside = abs(result.deformation.displacement - scene.truth) < 1.645 * result.uncertainty
    return inside[:, scene.seen].mean()


def two_contrasts(**motion):
    scene = views(counts=1000, **motion)
    return replace(scene, template=scene.template.max() - scene.template)


def test_the_draws_have_the_covariance_of_the_posterior_if_the_images_are_clear():
    scene = views((20, 24), counts=5000)
    deformation = register(*scene.pair, preset="track").deformation
    masses = prepared_pair(*(1.0 * each for each in scene.pair))[1]
    objective = _Refit([masses], (1.0, 1.0), Options(preset="track")).objective_at(deformation, True)
    posterior = Posterior(objective)
    objective.refit(objective.warper(objective.warper.estimate.coefficients))
    draws = posterior.draws(400, np.random.default_rng(0))
    for probe in np.random.default_rng(1).standard_normal((4, *draws.shape[1:])):
        variance = posterior.noise * np.vdot(probe, objective.inverse_hessian(probe))
        assert np.tensordot(draws, probe, 3).var() == pytest.approx(variance, rel=0.35)


def test_the_intervals_cover_the_error_and_widen_with_the_noise():
    widths = []
    for counts in (100, 2000):
        scene = views(shift=(3, -2), gain=bleaching(), counts=counts)
        result = register(*scene.pair, preset="track")
        assert result.uncertainty.shape == result.deformation.displacement.shape
        assert 0.8 < coverage(scene, result) < 0.995
        widths.append(np.median(result.uncertainty))
    assert widths[0] > 2 * widths[1]


def test_stripes_leave_the_motion_along_them_uncertain():
    rng, x = np.random.default_rng(0), np.indices((48, 48))[1]
    pair = [
        rng.poisson(300 * (2 + np.sin(0.5 * (x + shift)) + np.sin(0.21 * (x + shift)))) for shift in (1, 0)
    ]
    along, across = np.median(register(*pair, preset="track").uncertainty, axis=(1, 2))
    assert along > max(5 * across, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "options"),
    [
        (lambda: views(counts=300), {"preset": "motion"}),
        (lambda: views(counts=300), {"preset": "exact", "alpha": 0.05}),
        (lambda: views(counts=300, degrees=90, shape=(64, 64)), {"preset": "track"}),
        (lambda: views((128, 140), 3, counts=100, grain=3), {"preset": "track", "binning": (2, 3)}),
        (lambda: views((24, 28, 26), 1, counts=300), {"preset": "track"}),
        (lambda: stains(shift=2), {"preset": "track", "channel_axis": 0}),
        (lambda: two_contrasts(shift=2), {"preset": "track"}),
    ],
    ids=["motion", "relaxed SQP", "turned", "binned", "volume", "channels", "two contrasts"],
)
def test_every_kind_of_fit_has_intervals_of_the_right_size(scene, options):
    scene = scene()
    result = register(*scene.pair, **options)
    assert coverage(scene, result) > 0.7
    assert result.uncertainty[:, scene.seen].mean() < 3 * scene.error(result)


def test_a_saved_run_and_a_pickled_result_have_the_same_uncertainty():
    scene, mask = views((40, 44), counts=300), np.indices((40, 44))[0] > 8
    options = Options(preset="track")
    result = register(*scene.pair, (2, 1), options=options, mask=mask)
    copy = pickle.loads(pickle.dumps(result))
    saved = motion_errors(*scene.pair, result.deformation, options, keeps_mass=result.keeps_mass, mask=mask)
    np.testing.assert_allclose(saved.deviation(), copy.uncertainty)
    assert copy.uncertainty[:, :3].mean() > 1.5 * copy.uncertainty[:, 15:30].mean()
    spread = np.sqrt(np.mean(np.square(list(errors_of(copy).fields()))))
    assert spread == pytest.approx(np.sqrt(np.mean(copy.uncertainty**2)), rel=0.3)


def test_an_exact_match_has_none_and_identical_images_have_next_to_none():
    pair = moving_blobs((24, 24))
    result = register(*pair)
    assert result.uncertainty is None
    assert motion_errors(*pair, result.deformation, Options()) is None
    image = views((32, 32)).reference
    assert register(image, image, preset="track").uncertainty.max() < 0.01
