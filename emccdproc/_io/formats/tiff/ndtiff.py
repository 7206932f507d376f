"""Micro-Manager's runs, read page by page: NDTiff, and image stacks that were never closed."""

from __future__ import annotations

import json
import os
import re
import struct
from dataclasses import replace
from typing import Any

from ...._errors import InputError
from ...order import natural_order
from ...source import Source, cube_shape
from ..aborted import cut_short, warn_aborted
from ..base import Choices, missing_part, unsupported
from . import micromanager
from .chain import Page, whole_pages
from .pages import Pages
from .selection import chosen_index

# The numbers in a file's header that mark NDTiff, an image stack's index, and the summary's JSON.
_NDTIFF, _STACK, _SUMMARY = (struct.pack("<I", n) for n in (483729, 54773648, 2355492))
_NUMBERED = re.compile(r"(.*(?:NDTiffStack|MMStack).*?)(?:_(\d+))?((?:\.ome)?\.tiff?)", re.I)
# Each axis, and what a page's JSON calls it if it has no "Axes".
_AXES = {
    "time": ("FrameIndex", "Frame"),
    "position": ("PositionIndex",),
    "channel": ("ChannelIndex", "Channel"),
    "z": ("SliceIndex",),
}


def _head(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(40)


def is_ndtiff(path: str) -> bool:
    """Return whether a TIFF file is part of an NDTiff data set."""
    return _head(path)[8:12] == _NDTIFF


def is_stack(path: str) -> bool:
    """Return whether a TIFF file is one of Micro-Manager's image stacks."""
    return _head(path)[32:36] == _SUMMARY


def is_unclosed(path: str) -> bool:
    """Return whether a file is an image stack whose index was never written, or is cut off."""
    head = _head(path)
    index = int.from_bytes(head[12:16], "little") if head[8:12] == _STACK else 0
    return is_stack(path) and not 0 < index < os.path.getsize(path)


def run_files(path: str) -> list[str]:
    """Return the files into which a run was split, in order."""
    folder, name = os.path.split(os.path.abspath(path))
    if not (own := _NUMBERED.fullmatch(name)):
        return [os.path.join(folder, name)]
    matches = filter(None, map(_NUMBERED.fullmatch, os.listdir(folder)))
    names = {int(m[2] or 0): m[0] for m in matches if (m[1], m[3]) == (own[1], own[3])}
    if 0 not in names and is_stack(path):  # the number is part of a position's name
        return [os.path.join(folder, name)]
    if missing := set(range(len(names))) - names.keys():
        number = f"_{min(missing)}" if min(missing) else ""
        raise missing_part(path, f"{own[1]}{number}{own[3]}")
    return [os.path.join(folder, names[number]) for number in sorted(names)]


def stack_files(path: str) -> list[str]:
    """Return all the image stacks of a run, which may have one for each position."""
    folder, name = os.path.split(os.path.abspath(path))
    prefix, mark, _ = name.partition("_MMStack")
    names = [n for n in os.listdir(folder) if mark and n.startswith(prefix + mark)]
    paths = [os.path.join(folder, n) for n in names if n.lower().endswith((".tif", ".tiff"))]
    return natural_order(paths) or [os.path.join(folder, name)]


def read(path: str, choices: Choices) -> Source:
    """Return a source for one position and channel, from all the files of the run."""
    own = run_files(path)
    files = stack_files(path) if is_stack(path) else own
    chains = [whole_pages(file) for file in files]
    pages = [page for found, _ in chains for page in found]
    if not pages:
        raise cut_short(path)
    index, summary = _index(files), _summary(files[0])
    axes = [index.get((page.path, page.samples)) or _own_axes(page) for page in pages]
    rows, words = list(zip(pages, axes, strict=True)), []
    stated = micromanager.names(summary)
    for axis, names in zip(("position", "channel"), stated, strict=True):
        values = list(dict.fromkeys(place.get(axis) for _, place in rows))
        if numbered := all(isinstance(value, int) for value in values):
            values.sort(key=lambda value: value or 0)
        labels = [str(value) if isinstance(value, str) else "" for value in values]
        if numbered and len(names) == len(values):
            labels = names
        wanted = getattr(choices, axis)
        here = {place.get(axis) for page, place in rows if page.path in own}
        if axis == "position" and wanted is None and len(here) == 1:  # the file says which
            wanted = values.index(here.pop())
        number = chosen_index(axis, wanted, labels, path, choices)
        rows = [row for row in rows if row[1].get(axis) == values[number]]
        words += [f"{axis} {number}"] * (len(values) > 1)
    source = _source(_in_order(rows, path), summary, path)
    source.settings = replace(source.settings, view=", ".join(words) or None)
    used = sorted({*own, *(page.path for page, _ in rows)})
    source.files = used if choices.position is None else files
    for file, (found, cut) in zip(files, chains, strict=True):
        if cut or is_unclosed(file) or not all(page.intact for page in found):
            warn_aborted(file, source.n_frames)
            break
    return source


def _in_order(rows: list[tuple[Page, dict[str, Any]]], path: str) -> list[Page]:
    """Return the pages in order along the one axis that still varies."""
    axes = {axis for _, place in rows for axis in place}
    varying = sorted(a for a in axes if len({place.get(a) for _, place in rows}) > 1)
    if len(varying) > 1:
        what = f"has frames along {' and '.join(varying)}: a stack at each time"
        raise unsupported(path, what, "Save one slice's frames in a file of their own.")
    if varying and all(isinstance(place.get(varying[0]), int) for _, place in rows):
        rows = sorted(rows, key=lambda row: row[1][varying[0]])
    return [page for page, _ in rows]


def _source(pages: list[Page], summary: dict[str, Any], path: str) -> Source:
    size, plain = pages[0].shape, pages[0].plain
    if plain is None:
        raise unsupported(path, "holds colour or compressed frames", "Save raw, grey frames.")
    if any((page.shape, page.plain) != (size, plain) for page in pages):
        raise InputError(f"{path} mixes frames of several shapes or types.")
    paths, places = [page.path for page in pages], [page.samples for page in pages]

    def piece(start: int, stop: int) -> Pages:
        return Pages(paths[start:stop], places[start:stop], size, plain)

    header, timing = micromanager.describe(map(_text, pages), summary, path)
    kind = f"Micro-Manager {'NDTiff' if is_ndtiff(path) else 'TIFF'}, uint{8 * int(plain[2])}"
    source = Source.of(path, cube_shape((len(pages), *size), path), piece, kind, [header])
    source.timing = timing or source.timing
    return source


def _text(page: Page) -> bytes:
    with open(page.path, "rb") as file:
        file.seek(page.json[0])
        return file.read(page.json[1]) or b"{}"


def _own_axes(page: Page) -> dict[str, Any]:
    """Return a page's time, position, channel and slice indices, from its own JSON."""
    stated = json.loads(_text(page).rstrip(b"\0 ").decode("utf-8", "replace"))
    if isinstance(stated.get("Axes"), dict):
        return dict(stated["Axes"])
    return {
        axis: stated[key] for axis, keys in _AXES.items() for key in keys[::-1] if key in stated
    }


def _summary(path: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        if (at := file.read(40).find(_SUMMARY, 8)) < 0:
            return {}
        file.seek(at + 4)
        text = file.read(min(int.from_bytes(file.read(4), "little"), 1 << 24))
    return dict(json.loads(text.rstrip(b"\0 ").decode("utf-8", "replace")))


def _index(files: list[str]) -> dict[tuple[str, int], dict[str, Any]]:
    """Return each page's axes from any NDTiff.index, keyed by its file and its samples' offset.

    An entry is the axes and the file's name, each after its length, and then eight numbers.
    """
    folder = os.path.dirname(files[0])
    if not os.path.exists(name := os.path.join(folder, "NDTiff.index")):
        return {}
    with open(name, "rb") as file:
        data = file.read()
    found, at = {}, 0
    while length := int.from_bytes(data[at : at + 4], "little"):
        axes, at = data[at + 4 : at + 4 + length], at + 4 + length
        length = int.from_bytes(data[at : at + 4], "little")
        holder, at = data[at + 4 : at + 4 + length], at + 4 + length + 32
        if at > len(data):
            break
        place = int.from_bytes(data[at - 32 : at - 28], "little")
        found[os.path.join(folder, os.fsdecode(holder)), place] = json.loads(axes)
    listed = {path for path, _ in found}
    if files[0] in listed and (lacking := [p for p in sorted(listed) if not os.path.exists(p)]):
        raise missing_part(files[0], os.path.basename(lacking[0]))
    return found
