"""PNG, JPEG and BMP, through Pillow. Their dpi is a printing hint, so they have no geometry."""

import io
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .failures import Refusal
from .image import Contents, Header, Index, Packing, Planes, blocks, header_of
from .unpacking import check_claim

_ORIENTATION = 0x0112  # the EXIF tag that tells viewers how to turn the picture
_MODES = {"1": "L", "P": "RGB", "PA": "RGBA", "CMYK": "RGB", "YCbCr": "RGB"}
_IGNORED = {"dpi": "dpi", "aspect": "pHYs", "gamma": "gAMA", "icc_profile": "ICC profile"}
_COPIES = 3  # that Pillow and NumPy hold of a picture while it is decoded
_PNG_DEPTH_AND_COLOUR = slice(24, 26)
_DEEP_PNG_CHANNELS = {b"\x10\x02": 3, b"\x10\x04": 2, b"\x10\x06": 4}


def open_file(path: Path) -> Contents:
    from PIL import ImageMode

    with _opened(path) as picture, path.open("rb") as file:
        mode = _MODES.get(picture.mode, picture.mode)
        size, is_png = picture.size[::-1], picture.format == "PNG"
        frames = getattr(picture, "n_frames", 1) if is_png else 1
        # Pillow would cut 16-bit colours down to 8 bits.
        deep_channels = _DEEP_PNG_CHANNELS.get(file.read(32)[_PNG_DEPTH_AND_COLOUR]) if is_png else None
        info = dict(picture.info)
        orientation = picture.getexif().get(_ORIENTATION) if "exif" in info else None
        clear = info.get("transparency") if picture.mode in ("L", "I", "I;16") else None
    channels = deep_channels or len(ImageMode.getmode(mode).bands)
    dtype = np.uint16 if deep_channels or mode == "I" else ImageMode.getmode(mode).typestr
    axes = "t" * (frames > 1) + "yx" + "c" * (channels > 1)
    shape = (frames,) * (frames > 1) + size + (channels,) * (channels > 1)

    def load(index: Index) -> np.ndarray:
        _check_memory(math.prod(size) * channels * np.dtype(dtype).itemsize)
        if deep_channels:
            import imagecodecs

            return imagecodecs.png_decode(path.read_bytes())[..., :channels][index]
        numbers = np.arange(frames)[index[0]] if frames > 1 else 0
        values = []
        with _opened(path) as picture:
            for number in np.ravel(numbers).tolist():
                picture.seek(number)
                converted = picture if picture.mode == mode else picture.convert(mode)
                values.append(np.asarray(converted)[index[frames > 1 :]])
        return np.array(values).reshape(np.shape(numbers) + np.shape(values[0]))

    ignored = [name for key, name in _IGNORED.items() if key in info]
    ignored += ["tRNS"] * ("transparency" in info and clear is None)
    turned = f"Its EXIF orientation ({orientation}) was ignored; the pixels were read as stored."
    header = replace(
        header_of(shape, axes, dtype),
        colour=channels > 2,
        alpha=channels in (2, 4),
        seconds_per_frame=(info.get("duration", 0) / 1000 or None) if frames > 1 else None,
        details={"orientation": orientation},
        notes=(turned,) * (orientation not in (None, 0, 1)),
        ignored=tuple(ignored),
        padding=None if clear is None else (float(clear), float(clear)),
    )
    return Contents(header, load, packing=Packing())


def _opened(path: Path) -> Any:
    """Pillow's limit of 179 million pixels gives way to a test of what the file can hold."""
    from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin

    try:
        picture: Any = Image.open(path)
    except Image.DecompressionBombError:
        with path.open("rb") as file:
            readers = {b"\x89P": PngImagePlugin.PngImageFile, b"BM": BmpImagePlugin.BmpImageFile}
            picture = readers.get(file.read(2), JpegImagePlugin.JpegImageFile)(path)
    try:
        check_claim(math.prod(picture.size) // 8, path.stat().st_size)  # a pixel takes at least a bit
    except Refusal:
        picture.close()
        raise
    return picture


def _check_memory(size: int) -> None:
    import psutil

    if (needed := _COPIES * size) > (free := psutil.virtual_memory().available):
        raise Refusal(
            f"a picture is decoded in one piece, which takes about {needed / 1e9:.1f} GB of memory here, and "
            f"{free / 1e9:.1f} GB are free. Convert it to a tiled TIFF or to OME-Zarr"
        )


def can_hold(header: Header) -> bool:
    is_picture = header.channels == (3 if header.colour else 1) + header.alpha
    return is_picture and header.frames == header.geometry.shape[0] == 1


def holds_values(path: Path, dtype: np.dtype) -> bool:
    return dtype.char in ("?BH" if path.suffix.lower() == ".png" else "?B")


def write(path: Path, header: Header, planes: Planes) -> None:
    """Values are rounded to the header's dtype, and clipped to its range."""
    from PIL import Image

    is_png = path.suffix.lower() == ".png"
    dtype = np.uint16 if is_png and header.dtype == np.uint16 else np.uint8
    channels = header.channels - (header.alpha and not is_png)
    values = np.empty((*header.geometry.shape[1:], channels), dtype)
    for first, block in blocks(replace(header, channels=channels, dtype=np.dtype(float)), "yxc", planes):
        values.reshape(-1)[first : first + block.size] = block.round().clip(0, np.iinfo(dtype).max).ravel()
    if dtype == np.uint16 and channels > 1:
        import imagecodecs

        path.write_bytes(imagecodecs.png_encode(values))
        return
    exif = Image.Exif()
    if header.details.get("orientation"):
        exif[_ORIENTATION] = header.details["orientation"]
    settings: dict[str, Any] = {} if is_png else {"quality": 95, "subsampling": 0}
    encoded = io.BytesIO()  # given a file, Pillow does not notice a write that comes up short
    picture = Image.fromarray(values if channels > 1 else values[..., 0])
    kind = "PNG" if is_png else "BMP" if path.suffix.lower() == ".bmp" else "JPEG"
    picture.save(encoded, kind, exif=exif if len(exif) else b"", **settings)
    path.write_bytes(encoded.getvalue())
