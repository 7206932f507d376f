"""The output folder, and its record of what was written there and from which inputs.

A file counts as the night's own only while its checksum is in the record. The checksum is recorded
before the file takes its name, so a process that is killed at any moment leaves a true record.
"""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .._errors import FileError
from .._output import atomic_output
from .notes import Note

LOG, PAGE = "log.ecsv", "index.html"
_RECORD, _SCRATCH = ".emccdproc-night.json", ".emccdproc-night-partial"


@dataclass
class Product:
    """The files, warnings and any error of one step."""

    #: A digest of everything that the result depends on.
    inputs: str
    #: The names of the result and of its figure, in the output folder.
    file: str = ""
    figure: str = ""
    notes: list[Note] = field(default_factory=list)
    error: str = ""


def digest(*things: object) -> str:
    """Return a digest of the text of some values."""
    return hashlib.sha256(ascii(things).encode()).hexdigest()


def _checksum(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read_record(folder: Path) -> tuple[dict[str, list[str]], dict[str, Product]]:
    """Return the checksums of each file, and each step's product. A damaged record is empty."""
    try:
        record = json.loads((folder / _RECORD).read_bytes())
        products = {step: Product(**values) for step, values in record["products"].items()}
        for product in products.values():
            product.notes = [Note(*note) for note in product.notes]
        return {name: list(sums) for name, sums in record["checksums"].items()}, products
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}, {}


def results_in(folder: Path) -> set[str]:
    """Return the names of the files that a night's reduction wrote into a folder."""
    return set(_read_record(folder)[0])


class Store:
    """Writes into the output folder, and replaces only what it wrote itself."""

    def __init__(self, folder: Path, inputs: Collection[Path], *, overwrite: bool) -> None:
        self.folder, self._inputs, self._overwrite = folder, inputs, overwrite
        self._checksums, self._products = _read_record(folder)
        for name in (LOG, PAGE):
            if not self._may_write(name):
                raise FileError(
                    f"{folder / name} exists, and is not as an earlier reduction left it. Move "
                    "it, choose another folder, or give --overwrite (overwrite=True)."
                )

    def finished(self, step: str, inputs: str) -> Product | None:
        """Return what an earlier call made of the same inputs, if its result is still there."""
        product = self._products.get(step)
        if product and product.inputs == inputs and self.is_own(product.file):
            return product
        return None

    def begin(self, step: str) -> None:
        """Forget a step's product, whose files are about to be replaced."""
        if self._products.pop(step, None):
            self._save()

    def finish(self, step: str, product: Product) -> None:
        """Record a step's product."""
        self._products[step] = product
        self._save()

    def write(self, name: str, writer: Callable[[Path], object]) -> str:
        """Have ``writer`` write a file, and return its name: another one, if this one is taken."""
        wanted, count = Path(name), 1
        while not self._may_write(name):
            count += 1
            name = f"{wanted.stem}-{count}{wanted.suffix}"
        temporary = self.folder / _SCRATCH / name
        writer(temporary)
        checksum = _checksum(temporary)
        before = [_checksum(self.folder / name)] if self.is_own(name) else []
        if before == [checksum]:
            temporary.unlink()
            return name
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        self._checksums[name] = [*before, checksum]
        self._save()
        os.replace(temporary, self.folder / name)
        return name

    def is_own(self, name: str) -> bool:
        """Return whether a file exists, and is unchanged since a night's reduction wrote it."""
        path = self.folder / name
        return (
            name in self._checksums and path.is_file() and _checksum(path) in self._checksums[name]
        )

    def others_than(self, names: Collection[str]) -> list[str]:
        """Return the other results that earlier calls have left in the folder."""
        others = self._checksums.keys() - {*names, LOG, PAGE}
        return sorted(name for name in others if self.is_own(name))

    def _may_write(self, name: str) -> bool:
        path = self.folder / name
        if not os.path.lexists(path) or self.is_own(name):
            return True
        return self._overwrite and not path.is_dir() and path.resolve() not in self._inputs

    def _save(self) -> None:
        products: dict[str, Any] = {step: vars(one) for step, one in self._products.items()}
        record = json.dumps({"checksums": self._checksums, "products": products})
        temporary = self.folder / _SCRATCH / _RECORD
        with atomic_output(temporary, overwrite=True) as path:
            path.write_text(record)
        os.replace(temporary, self.folder / _RECORD)


@contextmanager
def opened_store(folder: Path, inputs: Collection[Path], *, overwrite: bool) -> Iterator[Store]:
    """Yield the store of a locked output folder, after removing any half-written files."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    with _locked(folder):
        store = Store(folder, inputs, overwrite=overwrite)
        shutil.rmtree(folder / _SCRATCH, ignore_errors=True)
        try:
            (folder / _SCRATCH).mkdir()
        except OSError as error:
            raise FileError(f"{folder} cannot be written: {error.strerror}.") from None
        try:
            yield store
        finally:
            shutil.rmtree(folder / _SCRATCH, ignore_errors=True)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Refuse a folder that another process is reducing into, where the system can tell."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        busy = False
        with suppress(OSError):  # some network file systems have no locks
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                busy = True
        if busy:
            raise FileError(f"Another reduction is writing to {folder}. Wait for it to end.")
        yield
    finally:
        os.close(handle)
