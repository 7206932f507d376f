"""Writing files so that a failure leaves nothing partial, and nothing is replaced by accident."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ._errors import EMCCDError, FileError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse a path that cannot or must not be written. Call it before long work, too."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise FileError(f"{path} is a folder. Give the name of the file to write.")
    if not target.parent.is_dir():
        raise FileError(f"{path} cannot be written: the folder {target.parent} does not exist.")
    if target.exists():
        if any(os.path.exists(source) and target.samefile(source) for source in inputs):
            raise FileError(f"{path} is one of the inputs. Choose another name for the output.")
        if not overwrite:
            raise FileError(
                f"{path} exists. Choose another name, or give --overwrite (overwrite=True)."
            )
    if not os.access(target.parent, os.W_OK):
        raise FileError(f"{path} cannot be written: no permission for the folder.")
    return target


@contextmanager
def atomic_output(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which takes the place of ``path`` once it is whole.

    It has the same name, which gzip stores in the archive, but lies in a hidden folder.
    """
    target = check_output(path, overwrite=overwrite).resolve()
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
        shutil.rmtree(folder, ignore_errors=True)
