"""Other tools' motion correction, set up as their users would. It runs in their own environment.

``python movie_peers.py motion a.npy …`` writes each peer's displacements (t, 2, y, x) as ``a.PEER.npy``.
``python movie_peers.py time a.npy`` prints suite2p's seconds to correct a movie in place, as by default.
"""

import sys
import time
from pathlib import Path
from unittest.mock import Mock

import cv2
import numpy as np
from scipy import fft, ndimage

# suite2p imports cellpose, which only finds cells, and whose torchvision does not load beside a CPU torch.
sys.modules.update(
    {f"cellpose{part}": Mock() for part in ("", ".metrics", ".models", ".utils", ".transforms")}
)


def rigid_shifts(frames):
    """Three rounds of cross-correlation of band-passed frames with their mean."""
    blur = ndimage.gaussian_filter
    spectra = fft.fft2([blur(frame, 1.5) - blur(frame, 12) for frame in np.float32(frames)])
    shape, shifts = np.array(frames.shape[1:]), np.zeros((len(frames), 2))
    for _ in range(3):
        mean = np.mean([ndimage.fourier_shift(*each) for each in zip(spectra, -shifts, strict=True)], axis=0)
        for t, scores in enumerate(fft.ifft2(spectra * mean.conj()).real):
            peak = np.array(np.unravel_index(scores.argmax(), shape))
            for axis, step in enumerate(np.eye(2, dtype=int)):
                low, top, high = (scores[*(peak + k * step) % shape] for k in (-1, 0, 1))
                whole = (peak[axis] + shape[axis] // 2) % shape[axis] - shape[axis] // 2
                shifts[t, axis] = whole + 0.5 * (high - low) / (2 * top - low - high)
        shifts -= shifts.mean(axis=0)
    return shifts


def aligned_mean(frames):
    pairs = zip(np.float32(frames), -rigid_shifts(frames), strict=True)
    return np.mean([ndimage.shift(*pair, order=1, mode="nearest") for pair in pairs], axis=0)


def rigid(frames):
    return rigid_shifts(frames)[:, :, None, None] + np.zeros(frames.shape[1:])


def wide_flow(frames):
    """OpenCV's DIS with patches of 32, after a blur of 1.5 pixels."""
    blurred = ndimage.gaussian_filter(np.float32([aligned_mean(frames), *frames]), (0, 1.5, 1.5))
    low, high = np.percentile(blurred, (0.1, 99.9))
    reference, *images = np.uint8(np.clip((blurred - low) / (high - low), 0, 1) * 255)
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow.setPatchSize(32)
    flow.setPatchStride(8)
    flow.setFinestScale(0)
    return np.array([np.moveaxis(flow.calc(reference, image, None)[..., ::-1], -1, 0) for image in images])


def pyflowreg(frames):
    from pyflowreg.motion_correction import OFOptions
    from pyflowreg.motion_correction.compensate_arr import compensate_arr

    options = OFOptions(alpha=4, sigma=[[1.5, 1.5, 0.3]], quality_setting="balanced")
    flow = compensate_arr(np.float32(frames), aligned_mean(frames), options)[1]
    return np.moveaxis(flow[..., ::-1], -1, 1)


def run_suite2p(frames, **changes):
    import torch
    from suite2p import default_settings
    from suite2p.registration import register

    register.utils.highpass_mean_image = lambda image, **_: image  # cosmetic, and fails with OpenCV 5.1
    settings = default_settings()["registration"] | changes
    return register.registration_wrapper(frames, settings=settings, device=torch.device("cpu"))


def suite2p(frames):
    """Blocks of 64 suit these small frames better than the default of 128."""
    from suite2p.registration import nonrigid

    gain = max(8000 // int(frames.max()), 1)  # it rounds to int16, as a digitiser would have scaled
    size = [min(64, n // 2) for n in frames.shape[1:]]
    found = run_suite2p(np.int16(frames * gain), block_size=size)
    rows, columns, counts = nonrigid.make_blocks(*frames.shape[1:], size)[:3]
    centres = np.mean(rows[:: counts[1]], axis=1), np.mean(columns[: counts[1]], axis=1)
    at = [
        np.interp(np.arange(n), each, range(len(each)))
        for n, each in zip(frames.shape[1:], centres, strict=True)
    ]
    at = np.meshgrid(*at, indexing="ij")
    return np.array(
        [
            [
                found[name][t] + ndimage.map_coordinates(found[name + "1"][t].reshape(counts), at, order=1)
                for name in ("yoff", "xoff")
            ]
            for t in range(len(frames))
        ]
    )


def seconds_of_suite2p(movie):
    """Of its registration alone, in a binary file: neither its imports nor reading a TIFF."""
    import suite2p.registration  # noqa: F401

    start = time.perf_counter()
    run_suite2p(np.load(movie, mmap_mode="r+").view(np.int16))
    return time.perf_counter() - start


PEERS = {"suite2p": suite2p, "pyflowreg": pyflowreg, "wide flow": wide_flow, "rigid": rigid}

if __name__ == "__main__":
    if sys.argv[1] == "time":
        print(seconds_of_suite2p(*sys.argv[2:]))
    else:
        for path in map(Path, sys.argv[2:]):
            for name, peer in PEERS.items():
                np.save(path.with_suffix(f".{name}.npy"), np.float16(peer(np.load(path))))
