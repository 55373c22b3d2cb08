"""The order, the places and the times of a DICOM series' frames."""

import numpy as np
import pydicom
import pytest

from files.made import along_normal, copied, dicom_slices
from files.microscopes import numbered, numbers
from napari_massreg import InputError
from napari_massreg.io.formats import open_dicom_files, open_image, write_image
from napari_massreg.workflows.frame_files import open_frames
from napari_massreg.workflows.inputs import ReadOptions


def series(folder, depth=2, shifts=(0, 0, 0), **attributes):
    """Three frames, whose files' names run against time. Each attribute has a value for each frame."""
    for frame, planes in enumerate(numbered(3, depth) + 100):
        own = {name: values[frame] for name, values in attributes.items()}
        own = {"SeriesInstanceUID": "1.2", "InstanceNumber": 1} | own
        paths = dicom_slices(folder, planes, np.add(along_normal(depth), shifts[frame]), **own)
        for plane, path in enumerate(paths):
            path.rename(folder / f"{9 - frame}{plane}.dcm")
    return folder


IN_ORDER = [[0, 1], [2, 3], [4, 5]]
CLOCK = ["120000", "120001", "120002"]


@pytest.mark.parametrize(
    "attributes",
    [
        {"AcquisitionNumber": [1, 2, 3]},
        {"AcquisitionTime": CLOCK},
        {"AcquisitionTime": ["235959", "000001", "000003"]},
        {"AcquisitionTime": CLOCK[::-1], "AcquisitionDate": ["20240131", "20240201", "20240202"]},
        {"AcquisitionDateTime": [f"20240131{time}+0100" for time in CLOCK]},
        {"NominalPercentageOfRespiratoryPhase": [0, 30, 60], "AcquisitionTime": CLOCK[::-1]},
        {"ImageIndex": [1, 3, 5], "InstanceNumber": [3, 2, 1]},
        {"TriggerTime": [212, 205, 220], "AcquisitionTime": CLOCK},
        {"TriggerTime": [2.5, 0, 5], "AcquisitionNumber": [1, 2, 3]},
        {"TriggerTime": [0, 300, 600], "AcquisitionTime": CLOCK[::-1], "AcquisitionNumber": [2, 3, 1]},
        {"TriggerTime": [400, 410, 420], "InstanceNumber": [3, 2, 1]},
    ],
)
def test_frames_are_ordered_by_phase_gate_or_acquisition(tmp_path, attributes):
    assert numbers(open_image(series(tmp_path, **attributes))) == IN_ORDER


def test_a_jittering_trigger_is_no_frame_interval(tmp_path):
    image = open_image(series(tmp_path, TriggerTime=[212, 205, 220], AcquisitionTime=CLOCK))
    assert (image.header.seconds_per_frame, image.notes) == (1, ())


def test_names_never_decide(tmp_path):
    with pytest.raises(InputError, match="nothing in them tells which comes first"):
        open_image(series(tmp_path))


@pytest.mark.parametrize("depth", [1, 2])
def test_files_that_a_shell_lists_are_ordered_too(tmp_path, depth):
    paths = sorted(series(tmp_path, depth, AcquisitionTime=CLOCK).iterdir())
    frames = open_frames(paths, ReadOptions())
    assert [frame.read(0).flat[0] for frame in frames] == [0, depth, 2 * depth]


@pytest.mark.parametrize("depth", [1, 2])
def test_the_place_of_each_frame_is_checked(tmp_path, depth):
    normal, times = np.array([-0.6, 0.8, 0]), {"AcquisitionTime": CLOCK}
    image = open_image(series(tmp_path / "jitter", depth, (0, 0.01 * normal, -0.01 * normal), **times))
    assert (image.shape[:2], image.notes) == ((3, depth), ())
    image = open_image(series(tmp_path / "moved", depth, (0, 0, (0, 0, 10)), **times))
    assert "from frame 2 on, lie up to 10 mm" in image.notes[0]
    with pytest.raises(InputError, match="another pixel size"):
        open_image(series(tmp_path / "zoomed", depth, PixelSpacing=[[1, 1], [1, 1], [2, 2]], **times))


def test_frames_that_lie_between_each_other_are_not_a_volume_in_silence(tmp_path):
    shifts = np.outer([0, 1, 2], [-0.6, 0.8, 0]) * 2.5 / 3
    assert (
        "several frames"
        in open_image(series(tmp_path, 2, shifts, TemporalPositionIdentifier=[1, 2, 3])).notes[0]
    )


def test_some_files_of_a_folder(tmp_path):
    paths = dicom_slices(tmp_path, numbered(6) + 100, along_normal(6))
    assert numbers(open_dicom_files(paths[4:1:-1])) == [2, 3, 4]


def test_a_written_slice_keeps_its_own_times(tmp_path):
    times = {"AcquisitionTime": CLOCK, "FrameReferenceTime": [5, 25, 100], "DecayFactor": [1, 1.1, 1.2]}
    folder = series(tmp_path / "in", ActualFrameDuration=[10, 30, 120], **times)
    sources = [folder / f"{9 - frame}{plane}.dcm" for frame in range(3) for plane in range(2)]
    for number, path in enumerate(sources):
        dataset = pydicom.dcmread(path)
        dataset.ImageIndex = number + 1
        dataset.save_as(path)

    def stated(paths):
        names = [*times, "ActualFrameDuration", "ImageIndex"]
        return [[dataset.get(name) for name in names] for dataset in map(pydicom.dcmread, paths)]

    copied(image := open_image(folder), tmp_path / "all.dcm")
    assert stated(sorted((tmp_path / "all").iterdir())) == stated(sources)
    for name, frame, expected in (("last", 2, stated(sources)[-1][:-1]), ("any", None, [None] * 4)):
        write_image(tmp_path / f"{name}.dcm", image.header.single_frame(frame), lambda *_: numbered(1)[0])
        assert stated([tmp_path / name / "00002.dcm"]) == [[*expected, 2]]
