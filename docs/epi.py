"""Draw docs/images/epi.png: a simulated reversed pair of the grey-matter sample, and its correction."""

from importlib.resources import files
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from napari_massreg.epi import correct_epi

READOUT_TIME = 0.05


def distorted(image, shift, rng):
    """Move what lies at x to x + shift along axis 0, and add the noise of a magnitude image."""
    walls = np.arange(len(image) + 1)
    sums = np.cumsum(np.pad(image, ((1, 0), (0, 0))), axis=0)
    moved = [np.interp(walls, walls + b, below) for b, below in zip(shift.T, sums.T, strict=True)]
    real, imaginary = rng.normal(0, 0.02 * image.max(), (2, *image.shape))
    return np.hypot(np.diff(moved).T + real, imaginary)


def main():
    with np.load(files("napari_massreg.samples") / "grey_matter.npz") as sample:
        image = sample["reference"].astype(float)
    y, x = np.indices((len(image) + 1, image.shape[1]))
    shift = -13 * np.exp(-((y - 35) ** 2 + (x - 98) ** 2) / 35**2)
    shift += 7 * np.exp(-((y - 130) ** 2 + (x - 30) ** 2) / 25**2)
    rng = np.random.default_rng(0)
    up, down = distorted(image, shift, rng), distorted(image, -shift, rng)
    result = correct_epi(up, down, axis=0)

    figure, axes = plt.subplots(1, 5, figsize=(12, 2.9), layout="constrained")
    scans = {"up": up, "down": down, "corrected": result.corrected, "truth": image}
    for axis, (title, values) in zip(axes, scans.items(), strict=False):
        axis.imshow(values, cmap="gray", vmin=0, vmax=1.3 * image.max())
        axis.set_title(title)
    field = axes[-1].imshow(result.shift / READOUT_TIME, cmap="RdBu_r", vmin=-250, vmax=250)
    axes[-1].set_title("field")
    figure.colorbar(field, label="Hz", shrink=0.85)
    for axis in axes:
        axis.contour(image, [0.3 * image.max()], colors="darkorange", linewidths=0.3)
        axis.set_axis_off()
    figure.savefig(Path(__file__).parent / "images/epi.png", dpi=90)


if __name__ == "__main__":
    main()
