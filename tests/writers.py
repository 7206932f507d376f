"""Writers of cameras' file formats, from their specifications, sharing no code with the readers."""

import json
import struct
from datetime import UTC, datetime

import numpy as np
import tifffile

#: 2024-03-01T04:00:00 UTC
RUN_START = datetime(2024, 3, 1, 4, tzinfo=UTC).timestamp()


def ser(path, cube, seconds=None, *, flag=0, order="<", depth=16, colour=0):
    """``seconds`` are Unix times for the trailer."""
    n, ny, nx = cube.shape
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, nx, ny, depth, n)
    header += bytes(40) + b"iXon".ljust(40, b"\0") + bytes(40 + 16)
    days_to_1970 = (datetime(1970, 1, 1) - datetime(1, 1, 1)).days
    ticks = (
        []
        if seconds is None
        else [round(s * 1e6) * 10 + days_to_1970 * 864 * 10**9 for s in seconds]
    )
    samples = cube.astype(f"{order}u2" if depth > 8 else "u1").tobytes()
    path.write_bytes(header + samples + struct.pack(f"<{len(ticks)}q", *ticks))
    return path


def sif_header(shape, micros=None, *, data_type="Counts", amplifier=0, preamp=2):
    n, ny, nx = shape
    settings = (
        f"65559 0 0 1 {RUN_START:.0f} -70 \0 \0 \0 \3 \0 0 0.25 0.5 0.5 1 \0 0.5 1e-07 0 1 300 "
        f"{'0 ' * 19}5e-07 {amplifier} {preamp} 3425 1 1 -999"
    )
    lines = [
        *("Andor Technology Multi-Channel File", "65538 1", settings, "DU897_BV ", " 512 512 5"),
        *("a.sif ", "65538 0", "", "65538 \1 \0 \3 \0 0 0", *["0"] * 8, "65536 none"),
        *("65539 \0 \0", "0 1 0 0", "0 1 0 0", "0 1 0 0", "422", "13", "13"),
        f"1\nx{len(data_type)}\n{data_type}1\ny65541 1 512 512 1 {n} 1 {n * ny * nx} {ny * nx}",
        f"65538 1 {ny} {nx} 1 1 1 0",
        *(f"{int(stamp):10}" for stamp in (np.zeros(n) if micros is None else micros)),
        "0\n",
    ]
    return "\n".join(lines).encode("latin-1")


def sif(path, cube, micros=None, **settings):
    """Exposures of 0.25 s every 0.5 s, from `RUN_START`."""
    path.write_bytes(sif_header(cube.shape, micros, **settings) + cube.astype("<f4").tobytes())
    return path


def spool(folder, cube, per_file=2, encoding="Mono16"):
    """With padding after each row and frame, and room for more frames in the last file."""
    folder.mkdir(exist_ok=True)
    _, ny, nx = cube.shape
    (folder / "Spooled files.sifx").write_bytes(sif_header(cube.shape))
    stride, size = 2 * nx + 8, ny * (2 * nx + 8) + 40
    (folder / "acquisitionmetadata.ini").write_text(
        f"[data]\nAOIHeight = {ny}\nAOIWidth = {nx}\nAOIStride = {stride}\n"
        f"PixelEncoding = {encoding}\nImageSizeBytes = {size}\n",
        "utf-8-sig",
    )
    padded = np.pad(cube, ((0, 0), (0, 0), (0, 4)), constant_values=9999).astype("<u2")
    for number, first in enumerate(range(0, len(cube), per_file)):
        body = b"".join(f.tobytes().ljust(size, b"\1") for f in padded[first : first + per_file])
        (folder / f"{f'{number:010}'[::-1]}spool.dat").write_bytes(body.ljust(per_file * size))
    return folder


def spe(path, cube, version=3.0, numbers=None):
    """Version 3 has the start of each exposure, 0.3 s for each number, and that number."""
    n, ny, nx = cube.shape
    header, stride = bytearray(4100), cube[0].nbytes + 16 * (version == 3)
    fields = [("H", 42, nx), ("H", 656, ny), ("h", 108, 3), ("i", 1446, n), ("f", 1992, version)]
    for form, at, value in [*fields, ("f", 10, 0.25), ("Q", 678, 4100 + n * stride)]:
        struct.pack_into(f"<{form}", header, at, value)
    xml = (
        f'<SpeFormat xmlns="urn:spe"><DataFormat><DataBlock type="Frame" stride="{stride}" '
        f'count="{n}"><DataBlock type="Region"/></DataBlock></DataFormat><MetaFormat><MetaBlock>'
        '<TimeStamp event="ExposureStarted" bitDepth="64" resolution="1000" '
        'absoluteTime="2024-02-29T22:00:00.0000000-06:00"/><FrameTrackingNumber bitDepth="64"/>'
        "</MetaBlock></MetaFormat><ExposureTime>250</ExposureTime>"
        "<EMGain>80</EMGain><Quality>ElectronMultiplied</Quality></SpeFormat>"
    )
    numbers = range(n) if numbers is None else numbers
    body = b"".join(
        (frame.astype("<u2").tobytes() + struct.pack("<2q", 300 * k, k))[:stride]
        for frame, k in zip(cube, numbers, strict=True)
    )
    path.write_bytes(header + body + xml.encode() * (version == 3))
    return path


def split_ome(folder, cube, per_file, **options):
    """One series in several files, with exposures of 20 ms every 50 ms."""
    n, ny, nx = cube.shape
    names = [f"run_{i}.ome.tif" for i in range(-(-n // per_file))]
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="{t % per_file}" PlaneCount="1">'
        f'<UUID FileName="{names[t // per_file]}">urn:uuid:{t // per_file}</UUID></TiffData>'
        for t in range(n)
    ) + "".join(
        f'<Plane TheT="{t}" TheC="0" TheZ="0" DeltaT="{50 * t}" DeltaTUnit="ms" '
        'ExposureTime="0.02"/>'
        for t in range(n)
    )
    for i, name in enumerate(names):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{i}"><Image ID="Image:0"><Pixels ID="Pixels:0" Type="uint16" '
            f'DimensionOrder="XYCZT" SizeX="{nx}" SizeY="{ny}" SizeC="1" SizeZ="1" SizeT="{n}">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        part = cube[per_file * i : per_file * (i + 1)]
        tifffile.imwrite(
            folder / name, part, description=xml, metadata=None, photometric="minisblack", **options
        )
    return [folder / name for name in names]


def micromanager(path, planes, *, n_frames, positions=1, channels=1):
    """``planes`` maps (channel, frame, position) to an image. Frames arrive every 100 ms."""
    summary = {
        **{"MicroManagerVersion": "2.0.1", "Prefix": "run", "Frames": n_frames, "Slices": 1},
        **{"Positions": positions, "Channels": channels, "ChNames": ["GFP", "RFP"][:channels]},
        "StartTime": "2024-03-01 05:00:00.000 +0100",
    }
    text = json.dumps(summary).encode()
    body, index = bytearray(40) + text, []
    first = len(body)
    for number, ((channel, frame, position), image) in enumerate(planes.items(), 1):
        page = {
            **{"Camera": "Left", "Exposure-ms": 40, "ElapsedTime-ms": 40 + 100 * frame},
            **{"ChannelIndex": channel, "FrameIndex": frame, "PositionIndex": position},
            **{"Left-Gain": "250", "Left-Output_Amplifier": "Electron Multiplying"},
            **{"Left-Pre-Amp-Gain": "Gain 2", "Right-Gain": "7", "Right-Port": "Conventional"},
        }
        at, meta = len(body), json.dumps(page).encode() + b"\0"
        end = at + 162 + image.nbytes
        tags = [
            *((256, 4, 1, image.shape[1]), (257, 4, 1, image.shape[0]), (258, 3, 1, 16)),
            *((259, 3, 1, 1), (262, 3, 1, 1), (273, 4, 1, at + 162), (277, 3, 1, 1)),
            *((278, 3, 1, image.shape[0]), (279, 4, 1, image.nbytes), (282, 5, 1, end)),
            *((283, 5, 1, end), (296, 3, 1, 3), (51123, 2, len(meta), end + 8)),
        ]
        following = 0 if number == len(planes) else end + 8 + len(meta)
        body += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", following) + image.astype("<u2").tobytes()
        body += struct.pack("<II", 1, 1) + meta
        index.append(struct.pack("<5I", channel, 0, frame, position, at))
    marks = (first, 54773648, len(body), 483765892, 0, 99384722, 0, 2355492, len(text))
    body[:40] = b"II*\0" + struct.pack("<9I", *marks)
    path.write_bytes(body + struct.pack("<II", 3453623, len(index)) + b"".join(index))
    return path


def ndtiff(folder, planes, per_file=100, *, index=True):
    """``planes`` are pairs of axes and an image. Frames arrive every 100 ms.

    Without the index, each page's JSON has its axes.
    """
    summary, entries = json.dumps({"StartTime": "2024-03-01 05:00:00.000 +0100"}).encode(), b""
    for number, first in enumerate(range(0, len(planes), per_file)):
        name, part = f"run_NDTiffStack{f'_{number}' * bool(number)}.tif", planes[first:][:per_file]
        marks = (28 + len(summary), 483729, 3, 3, 2355492, len(summary))
        body = b"II*\0" + struct.pack("<6I", *marks) + summary
        for i, (axes, image) in enumerate(part, 1):
            page = {"Camera": "C", "Exposure-ms": 40, "ElapsedTime-ms": 40 + 100 * axes["time"]}
            meta = json.dumps(page if index else page | {"Axes": axes}).encode()
            at, (ny, nx), size = len(body) + 114, image.shape, image.nbytes
            tags = [
                *((256, 4, 1, nx), (257, 4, 1, ny), (258, 3, 1, 16), (259, 3, 1, 1)),
                *((262, 3, 1, 1), (273, 4, 1, at), (278, 4, 1, ny), (279, 4, 1, size)),
                (51123, 2, len(meta), at + size),
            ]
            body += struct.pack("<H", 9) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
            body += struct.pack("<I", (at + size + len(meta)) * (i < len(part)))
            body += image.astype("<u2").tobytes() + meta
            for text in (json.dumps(axes), name):
                entries += struct.pack("<I", len(text)) + text.encode()
            entries += struct.pack("<8I", at, nx, ny, 1, 0, at + size, len(meta), 0)
        (folder / name).write_bytes(body)
    if index:
        (folder / "NDTiff.index").write_bytes(entries)
    return folder


def patched(path, *fields):
    """Overwrite some of a file's bytes. Each field is a place, a struct's type and a value."""
    data = bytearray(path.read_bytes())
    for at, form, value in fields:
        struct.pack_into(f"<{form}", data, at, value)
    path.write_bytes(data)
    return path
