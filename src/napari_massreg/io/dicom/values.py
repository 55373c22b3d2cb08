"""From a slice's stored numbers to the quantity that was measured."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..failures import Refusal
from ..itk_images import quiet
from .slices import Slice

_PADDING = (
    ("PixelPaddingValue", "PixelPaddingRangeLimit"),
    ("FloatPixelPaddingValue", "FloatPixelPaddingRangeLimit"),
    ("DoubleFloatPixelPaddingValue", "DoubleFloatPixelPaddingRangeLimit"),
)
_DECODING = (
    "Rows",
    "Columns",
    "SamplesPerPixel",
    "BitsAllocated",
    "BitsStored",
    "HighBit",
    "PixelRepresentation",
)
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"


@dataclass(frozen=True)
class ValueMap:
    """A slice's real-world value mapping if it has one, or else its modality's table or its rescale."""

    part: Slice

    @property
    def mappings(self) -> list[Any]:
        """The first real-world mapping, and those that continue it over other stored values."""
        items = [
            item
            for item in self.part.get("RealWorldValueMappingSequence", default=())
            if item.get("RealWorldValueSlope") or item.get("RealWorldValueLUTData") is not None
        ]
        chosen = items[:1]
        for item in items[1:]:
            first, last = self._range(item)
            if all(first > self._range(other)[1] or last < self._range(other)[0] for other in chosen):
                chosen.append(item)
        return chosen

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope = float(self.part.get("RescaleSlope", group, 1)) * float(
            self.part.get("DoseGridScaling", "", 1)
        )
        return slope or 1.0, float(self.part.get("RescaleIntercept", group, 0))

    @property
    def is_whole(self) -> bool:
        """Whether all values are integers that fit 32 bits."""
        is_small = self.part.get("BitsAllocated", default=16) <= 16
        return is_small and not self.mappings and all(n % 1 == 0 and abs(n) < 2**14 for n in self.rescale)

    @property
    def stored_padding(self) -> list[float] | None:
        """The lowest and the highest stored value that is padding."""
        for value, limit in _PADDING:
            if (first := self.part.get(value)) is not None:
                ends = sorted(map(self._stored, (first, self.part.get(limit, default=first))))
                return ends if np.isfinite(ends).all() else None
        return None

    @property
    def notes(self) -> list[str]:
        mappings, notes = self.mappings, []
        if len(self.part.get("RealWorldValueMappingSequence", default=())) > len(mappings) > 0:
            notes.append(
                f"Of its real-world value mappings, the first was used: {mappings[0].get('LUTLabel')}."
            )
        if mappings and self.rescale != (1, 0):
            slope, intercept = self.rescale
            if not np.allclose(self(np.array([0, 100])), [intercept, 100 * slope + intercept], rtol=1e-4):
                notes.append("Its real-world value mapping was used, and its other rescale ignored.")
        return notes

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        from pydicom.pixels import apply_modality_lut

        if mappings := self.mappings:
            values = self._mapped(stored, mappings[0])  # beyond its range too, where padding may lie
            for item in mappings[1:]:
                first, last = self._range(item)
                values = np.where((stored >= first) & (stored <= last), self._mapped(stored, item), values)
            return values
        if self.part.dataset.get("ModalityLUTSequence"):
            return apply_modality_lut(stored.astype(np.int64), self.part.dataset)
        slope, intercept = self.rescale
        return stored.astype(np.float64) * slope + intercept

    def _mapped(self, stored: np.ndarray, item: Any) -> np.ndarray:
        if item.get("RealWorldValueSlope"):
            return stored.astype(np.float64) * item.RealWorldValueSlope + (
                item.get("RealWorldValueIntercept") or 0
            )
        data = item.RealWorldValueLUTData  # a long one arrives as bytes
        table = np.frombuffer(data, "<f8") if isinstance(data, bytes) else np.array(data, float, ndmin=1)
        return table[np.clip(stored.astype(np.int64) - int(self._range(item)[0]), 0, len(table) - 1)]

    def _range(self, item: Any) -> list[float]:
        names = [f"RealWorldValue{end}ValueMapped" for end in ("First", "Last")]
        return [self._stored(item.get(name) or item.get(f"DoubleFloat{name}") or 0) for name in names]

    def _stored(self, value: Any) -> float:
        """An attribute that is signed if the pixels are, whichever way the file declares it."""
        value = int.from_bytes(value[:2], "little") if isinstance(value, bytes) else value
        if not isinstance(value, int):
            return float(value)
        return (value + 2**15) % 2**16 - 2**15 if self.part.get("PixelRepresentation") else value % 2**16


def stored_pixels(part: Slice, dataset: Any) -> np.ndarray:
    """``dataset`` is the slice's whole file."""
    from pydicom.pixels import pixel_array

    try:
        return pixel_array(dataset, index=part.frame)
    except (RuntimeError, NotImplementedError):
        if not dataset.file_meta.TransferSyntaxUID.is_compressed:
            raise
        return _decoded_by_itk(part, dataset)
    except (ValueError, AttributeError) as error:
        raise Refusal(f"the pixels of {part.path.name} are truncated or damaged") from error


def _decoded_by_itk(part: Slice, dataset: Any) -> np.ndarray:
    """ITK brings decoders, such as lossless JPEG, that pydicom leaves to plugins.

    It gets the one frame and no more, since it would also rescale and invert.
    """
    import SimpleITK as sitk
    from pydicom import Dataset, encaps, uid

    bare: Any = Dataset()
    bare.update({name: dataset.get(name) for name in _DECODING})
    bare.PhotometricInterpretation = (
        dataset.PhotometricInterpretation if bare.SamplesPerPixel > 1 else "MONOCHROME2"
    )
    bare.SOPClassUID, bare.SOPInstanceUID = _SECONDARY_CAPTURE, uid.generate_uid()
    bare.ensure_file_meta()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    frames = int(dataset.get("NumberOfFrames") or 1)
    bare.add_new(
        "PixelData",
        "OB",
        encaps.encapsulate([encaps.get_frame(dataset.PixelData, part.frame, number_of_frames=frames)]),
    )
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(path := Path(folder, "frame.dcm"), enforce_file_format=True)
        with quiet():
            return sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO"))[0]
