import numpy as np
from scipy import ndimage

from napari_massreg import register
from napari_massreg.samples import folding_pair, grey_matter, paper_example


def test_grey_matter_is_two_similar_but_different_slices():
    reference, template = grey_matter()
    assert reference.shape == template.shape == (233, 197)
    assert 0.85 < np.corrcoef(reference.ravel(), template.ravel())[0, 1] < 0.99


def test_the_paper_example_is_the_determinant_of_its_own_map():
    n = 512
    reference, template, displacement = paper_example(n)
    gradient = np.array([np.gradient(component, edge_order=2) for component in displacement])
    determinant = np.linalg.det(np.moveaxis(gradient, (0, 1), (2, 3)) + np.eye(2))
    np.testing.assert_allclose(reference, determinant, atol=1e-3)
    np.testing.assert_allclose(reference.sum(), template.sum(), rtol=1e-5)
    assert np.ptp(reference) > 0.5


def test_the_folding_pair_folds_in_several_regions_when_it_may():
    result = register(*folding_pair(), prevent_folds=False)
    assert result.converged
    assert ndimage.label(result.deformation.folded, np.ones((3, 3)))[1] >= 3


def test_the_folding_pair_converges_without_folds_by_default():
    result = register(*folding_pair())
    assert result.converged
    assert not result.deformation.folded.any()
