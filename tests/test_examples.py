import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from napari_massreg import register, samples

SCRIPT = Path(__file__).parents[1] / "docs" / "examples.py"


def tailored(n, **options):
    reference, template, _ = samples.paper_example(n)
    return register(reference, template, 1 / n, floor=0, smoothing=0, tolerance=1e-8, **options)


@pytest.fixture(scope="module")
def exact():
    return {n: tailored(n) for n in (32, 64, 128)}


def test_example_1_converges_to_a_residual_of_1e_8(exact):
    for result in exact.values():
        assert result.converged
        assert result.residual <= 1e-8


def test_example_1_energy_converges_at_second_order(exact):
    coarse, middle, fine = (result.energy for result in exact.values())
    assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.2)
    assert fine - (middle - fine) / 3 == pytest.approx(0.01834, abs=1e-4)


def test_example_1_recovers_the_displacement(exact):
    assert abs(exact[128].deformation.displacement - samples.paper_example(128)[2]).max() / 128 < 5e-4


def test_regularised_solution_approaches_the_exact_one(exact):
    goal, results = exact[64], [tailored(64, alpha=alpha) for alpha in (1e-1, 1e-2, 1e-3)]
    assert all(result.converged for result in results)
    gaps = np.array([(goal.energy - result.energy, result.residual) for result in results])
    assert np.all(gaps > 0)
    assert np.all(gaps[1:] < gaps[:-1] / 5)  # both are of the order of α
    # A run stops once its energy settles, which fixes the displacement less sharply than the energy.
    u = goal.deformation.displacement
    distances = [abs(result.deformation.displacement - u).max() / abs(u).max() for result in results]
    assert distances[0] > distances[1] > distances[2]
    assert distances[2] < 0.02


def test_example_2_takes_fewer_iterations_than_the_papers_36():
    reference, template = runpy.run_path(str(SCRIPT))["brain_pair"]()
    result = register(reference, template, smoothing=1, floor=0.03, mu=1, lam=0, levels=3)
    assert {record.shape for record in result.history} == {(32, 32), (64, 64), (128, 128)}
    assert result.converged
    assert result.residual < 1e-3
    assert len(result.history) < 36


@pytest.mark.slow
def test_script_draws_the_plots_and_prints_the_tables_of_the_page(tmp_path):
    command = [sys.executable, "-X", "utf8", SCRIPT, "--images", tmp_path]
    output = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    page = SCRIPT.with_suffix(".md").read_text(encoding="utf-8")

    def first_cells(text):
        return [line.split("|")[1] for line in text.splitlines() if line.startswith("|")]

    assert first_cells(output) == first_cells(page)
    assert "not converged" not in output
    plots = list(tmp_path.iterdir())
    assert len(plots) == page.count("](images/")
    for plot in plots:
        assert f"](images/{plot.name})" in page
        assert imread(plot).std() > 0.05
