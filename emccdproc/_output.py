"""Writing files so that a failure leaves nothing partial, and nothing is replaced by accident."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import EMCCDError, FileError, warn

PathLike = str | os.PathLike[str]

_FITS = (".fits", ".fit", ".fts")
# The endings that suit each format. The first is the usual one.
_SUFFIXES = {
    "fits": (*_FITS, *(name + packed for name in _FITS for packed in (".gz", ".bz2", ".xz"))),
    "ecsv": (".ecsv", ".txt", ".dat"),
    "csv": (".csv", ".txt", ".dat"),
    "pyote": (".csv", ".txt", ".dat", ".pyote"),
    "sora": (".dat", ".txt", ".sora"),
    "aavso": (".txt", ".csv", ".tsv"),
}


def check_output(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a path that cannot or must not be written. Call it before long work, too."""
    target = Path(os.path.expanduser(path))
    if target.is_dir():
        raise FileError(f"{path} is a folder. Give the name of the file to write.")
    if not target.parent.is_dir():
        raise FileError(f"{path} cannot be written: the folder {target.parent} does not exist.")
    if target.exists() and not overwrite:
        raise FileError(
            f"{path} exists. Choose another name, or give --overwrite (overwrite=True)."
        )
    if not os.access(target.parent, os.W_OK):
        raise FileError(f"{path} cannot be written: no permission for the folder.")
    return target


def _warn_of_suffix(path: PathLike, format: str) -> None:
    """Warn of a name that promises another format. An ending such as ``.2`` promises none."""
    name, suffixes = Path(path).name.lower(), _SUFFIXES[format]
    if Path(name).suffix[1:2].isalpha() and not name.endswith(suffixes):
        warn(
            f"{path} is written in the {format.upper()} format, which its extension does not "
            f"suggest. Other programs may misread it, unless its name ends in {suffixes[0]}."
        )


@contextmanager
def atomic_output(path: PathLike, *, overwrite: bool, format: str | None = None) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces ``path`` once it is complete.

    It has the same name, which gzip stores in the archive, but lies in a hidden folder. A name
    that does not suit the ``format`` draws a warning.
    """
    target = check_output(path, overwrite=overwrite).resolve()
    if format is not None:
        _warn_of_suffix(path, format)
    folder = target.with_name(f".partial-{secrets.token_hex(4)}")
    temporary = folder / Path(path).name
    try:
        folder.mkdir()
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        check_output(path, overwrite=overwrite)
        os.replace(temporary, target)
    except EMCCDError:
        raise
    except OSError as error:
        raise FileError(f"{path} could not be written: {error.strerror or error}.") from None
    finally:
        try:
            shutil.rmtree(folder, ignore_errors=True)
        except KeyboardInterrupt:
            shutil.rmtree(folder, ignore_errors=True)
            raise
