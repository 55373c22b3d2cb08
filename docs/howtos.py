"""Run the how-tos' own code on generated data, and draw their pictures: `make howtos`."""

import re
from pathlib import Path

import numpy as np
from scipy import ndimage

DOCS = Path(__file__).parent


def carried(specimen, u):
    """The density that the displacement ``u`` carries ``specimen`` to, on the grid of ``u``."""
    phi = np.indices(u.shape[1:]) + u
    volume = np.linalg.det(np.moveaxis([np.gradient(each) for each in phi], (0, 1), (-2, -1)))
    return volume * ndimage.map_coordinates(specimen, phi, order=3, mode="nearest").clip(0)


def spots(shape, count, width, rng):
    image = np.zeros(shape)
    image[tuple(rng.integers(n, size=count) for n in shape)] = rng.uniform(0.5, 1, count)
    image = ndimage.gaussian_filter(image, width)
    return image / np.percentile(image, 99.5)


def timelapse():
    """Nuclei that drift, swirl and bleach, on a camera with an offset of 100."""
    rng, shape = np.random.default_rng(0), (96, 128)
    specimen, (y, x) = 0.05 + spots((130, 170), 420, 2.0, rng), np.indices(shape)
    bump = np.exp(-((y - 48) ** 2 + (x - 64) ** 2) / 40**2)
    times = np.linspace(1, 0, 30)
    motions = [t * np.array([12 + 0.12 * (x - 64) * bump, 18 - 0.12 * (y - 48) * bump]) for t in times]
    frames = [
        ndimage.map_coordinates(specimen, np.indices(shape) + u).clip(0) * (0.5 + 0.5 * t)
        for t, u in zip(times, motions, strict=True)
    ]
    return {"movie": 100 + rng.poisson(30 * np.array(frames))}, np.array(motions)


def gated_pet():
    """A ventricle's wall in four gates, with few counts."""
    rng, shape = np.random.default_rng(0), (28, 32, 32)
    offset = np.indices(shape) - (np.reshape(shape, (3, 1, 1, 1)) - 1) / 2
    radius = np.linalg.norm(offset, axis=0)
    wall = 0.08 + np.exp(-((radius - 8) ** 2) / 8) * (1 + 0.3 * offset[1] / 8).clip(0)
    squeezes = [0.3 * t * offset * np.exp(-(radius**2) / 170) for t in (0, 0.5, 1, 0.5)]
    return {"gates": rng.poisson([40 * carried(wall, u) for u in squeezes])}, wall


def lung_ct():
    """Vessels in a lung that empties from below, in Hounsfield units, padded outside the scanner's circle."""
    rng, shape = np.random.default_rng(0), (40, 48, 48)
    z, y, x = np.indices((56, 48, 48))
    lung = ndimage.gaussian_filter(1.0 * (np.hypot(y - 24, x - 24) < 17) * (z < 42 - (y - 24) ** 2 / 40), 0.8)
    density = 1040 * (1 - lung) + lung * (120 + 500 * spots(lung.shape, 1500, 1.0, rng))
    u = np.zeros((3, *shape))
    u[0] = 0.25 * z[:40]
    inside = np.hypot(y - 23.5, x - 23.5)[:40] < 27
    exhale, inhale = (
        np.where(inside, each - 1000 + rng.normal(0, 15, shape), -2048)
        for each in (carried(density, u), density[:40])
    )
    return {"exhale": exhale, "inhale": inhale}, carried(lung, u) / 1.25 > 0.9


def run(name):
    """The variables that a how-to's code leaves, and what is known of the truth."""
    variables, truth = {"timelapse": timelapse, "pet": gated_pet, "lung": lung_ct}[name]()
    for code in re.findall(r"```python\n(.*?)```", (DOCS / f"howto-{name}.md").read_text("utf-8"), re.DOTALL):
        exec(code, variables)
    return variables, truth


def draw(name, panels):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(panels), figsize=(3 * len(panels), 2.7), layout="constrained")
    for axis, (title, image, *style) in zip(axes, panels, strict=True):
        shown = axis.imshow(image, **(style[0] if style else {"cmap": "gray"}))
        axis.set(title=title, xticks=[], yticks=[])
        if style:
            figure.colorbar(shown, shrink=0.8)
    figure.savefig(DOCS / "images" / f"howto-{name}.png", dpi=80)


def draw_timelapse(found):
    import matplotlib.pyplot as plt

    series = found["series"]
    figure, axes = plt.subplots(1, 4, figsize=(12, 2.7), layout="constrained")
    means = {
        "Mean before": found["movie"].mean(axis=0),
        "Mean after, where valid": np.where(series.valid, series.mean, np.nan),
    }
    for axis, (title, image) in zip(axes, means.items(), strict=False):
        axis.imshow(image, cmap="gray")
        axis.set(title=title, xticks=[], yticks=[])
    axes[2].plot(series.shifts, label=["y", "x"])
    axes[2].set(title="Shift (px)", xlabel="Frame")
    axes[2].legend()
    axes[3].plot(found["trace"])
    axes[3].set(title="Trace", xlabel="Frame", ylim=0)
    figure.savefig(DOCS / "images" / "howto-timelapse.png", dpi=80)


if __name__ == "__main__":
    ratio = {"cmap": "RdBu_r", "vmin": 0.5, "vmax": 1.5}
    found = run("timelapse")[0]
    draw_timelapse(found)
    found = run("pet")[0]
    gates = found["gates"][:, 14]
    panels = [("Gate 0", gates[0]), ("Gate 2", gates[2]), ("Plain sum", gates.sum(axis=0))]
    draw("pet", [*panels, ("Corrected sum", found["corrected"][14])])
    found = run("lung")[0]
    result, window = found["result"], (-1000, 200)
    images = {"Exhale": found["exhale"], "Inhale": found["inhale"], "Inhale, warped": result.warped}
    panels = [(title, image[:, :, 24].clip(*window)) for title, image in images.items()]
    draw(
        "lung",
        [*panels, ("Expansion", np.where(result.covered, found["expansion"], np.nan)[:, :, 24], ratio)],
    )
