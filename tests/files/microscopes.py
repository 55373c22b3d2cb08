"""Files as microscopes write them, made from arrays."""

import json
import struct

import numpy as np
import tifffile


def numbered(*leading, shape=(6, 8)):
    """Pages that are filled with their own number."""
    count = int(np.prod(leading))
    return np.arange(count, dtype=np.int16).reshape(*leading, 1, 1) * np.ones(shape, np.int16)


def numbers(image):
    """The number of each page of `numbered`, as a list in the image's order."""
    return np.asarray(image)[..., 0, 0].tolist()


def plain_pages(path, pages, **settings):
    with tifffile.TiffWriter(path) as file:
        for page in pages:
            file.write(page, metadata=None, **settings)
    return path


def scanimage(path, pages, settings, first=0, **tags):
    """``first`` is the number of frames that were saved before this file."""
    settings = {"VERSION_MAJOR": 2020, "hChannels.channelSave": 1, "hRoiManager.scanFrameRate": 30} | settings
    text = "\n".join(f"SI.{name} = {value}" for name, value in settings.items())
    channels = str(settings["hChannels.channelSave"]).count(";") + 1
    averaged = settings.get("hScan2D.logAverageFactor", 1)
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        file.filehandle.write(struct.pack("<4I", 0x07030301, 4, len(text) + 1, 0) + text.encode() + b"\0")
        for number, page in enumerate(pages):
            stamp = f"frameNumbers = {(first + number // channels + 1) * averaged:6}"
            file.write(page, description=stamp, software=text, metadata=None, **tags)
    return path


def micro_manager(path, position, positions, frames):
    """One stage position's file. Each page's pixels follow its 162 bytes of tags."""
    summary = {"MicroManagerVersion": "2.0", "Prefix": path.name.split("_MMStack")[0], "Positions": positions}
    summary = json.dumps(summary | {"Frames": len(frames), "Slices": 1, "Channels": 1, "TimeFirst": False})
    summary, (rows, columns), size = summary.ljust(256).encode(), frames[0].shape, frames[0].nbytes
    note, start, body, index = b'{"Camera": "none"}\0\0', 40 + len(summary), b"", b""
    for number, frame in enumerate(frames):
        at = start + len(body)
        tags = [(256, 4, 1, columns), (257, 4, 1, rows), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, at + 162), (274, 3, 1, 1), (277, 3, 1, 1), (278, 3, 1, rows), (279, 4, 1, size)]
        tags += [(284, 3, 1, 1), (296, 3, 1, 1), (51123, 2, len(note), at + 162 + size)]
        following = (at + 162 + size + len(note)) * (number + 1 < len(frames))
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", following) + frame.astype("<u2").tobytes() + note
        index += struct.pack("<5I", 0, 0, number, position, at)
    marks = (54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(summary))
    head = struct.pack("<2sHI8I", b"II", 42, start, *marks)
    path.write_bytes(head + summary + body + struct.pack("<2I", 3453623, len(frames)) + index)
    return path


def lif(path, images):
    """``images`` maps names to (array, a letter for each axis, the steps); m counts tiles, and w colours."""
    ids, elements, blocks = {"x": 1, "y": 2, "z": 3, "t": 4, "w": 5, "m": 10}, "", b""
    for number, (name, (array, axes, steps)) in enumerate(images.items()):
        sizes, strides = (dict(zip(axes, each, strict=True)) for each in (array.shape, array.strides))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="{8 * array.itemsize}" Min="0" '
            f'NameOfMeasuredQuantity="" Max="1" Unit="" LUTName="{("Green", "Red")[k]}" IsLUTInverted="0" '
            f'BytesInc="{k * strides.get("c", 0)}" BitInc="0"/>'
            for k in range(sizes.get("c", 1))
        )
        dimensions = "".join(
            f'<DimensionDescription DimID="{ids[axis]}" NumberOfElements="{size}" Origin="0" BitInc="0" '
            f'Length="{steps.get(axis, 0) * (size - 1)}" Unit="{"s" if axis == "t" else "m"}" '
            f'BytesInc="{strides[axis]}"/>'
            for axis, size in sizes.items()
            if axis != "c"
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{array.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
        mark = f"MemBlock_{number}"
        blocks += struct.pack("<IIBQBI", 0x70, 14 + 2 * len(mark), 0x2A, array.nbytes, 0x2A, len(mark))
        blocks += mark.encode("utf-16-le") + array.tobytes()
    xml = f'<Element Name="project"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{xml}</LMSDataContainerHeader>'
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(head + xml.encode("utf-16-le") + blocks)
    return path
