"""The file: a zip of one JSON header and numeric ``.npy`` arrays."""

import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from meerr._arrays import Array
from meerr._version import __version__
from meerr.errors import InputError, InputTypeError, MeerrError

FORMAT_VERSION = 1
_HEADER = "meerr.json"
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(KeyError, IndexError, ValueError, TypeError, AttributeError, OSError),
)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def write(path: Any, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
    """Write beside the target and rename, so that a failure leaves the old file."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(
            f"Cannot save to {str(path)!r}. Name a file in a folder that exists."
        )
    text = json.dumps(
        {"format": FORMAT_VERSION, "written_by": __version__, **header}, indent=1
    )
    temporary = target.with_name(f".meerr-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():  # the file holds training data: keep it as private
                os.chmod(temporary, target.stat().st_mode)
            with zipfile.ZipFile(
                file, "w", zipfile.ZIP_DEFLATED, compresslevel=1
            ) as zipped:
                zipped.writestr(_HEADER, text)
                for name, array in arrays.items():
                    buffer = io.BytesIO()
                    np.save(buffer, array, allow_pickle=False)
                    zipped.writestr(f"{name}.npy", buffer.getvalue())
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def reading(path: Any) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Open a file. Any misfit with the format, here or in the block, is damage."""
    source = _as_path(path)
    if not source.is_file():
        raise InputError(
            f"There is no file {str(path)!r}. Check the name and the folder."
        )
    with open(source, "rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                header = json.loads(zipped.read(_HEADER))
                if header["format"] > FORMAT_VERSION:
                    raise InputError(
                        f"{str(path)!r} has format {header['format']}, from meerr "
                        f"{header.get('written_by')}; this is meerr {__version__}, "
                        f"which reads up to format {FORMAT_VERSION}. Upgrade meerr."
                    )
                arrays = {
                    name[:-4]: np.load(
                        io.BytesIO(zipped.read(name)), allow_pickle=False
                    )
                    for name in zipped.namelist()
                    if name.endswith(".npy")
                }
            yield header, arrays
        except MeerrError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{str(path)!r} is damaged, or is not a file of meerr results "
                f"({error!r}). Restore it from a copy, or fit and save again."
            ) from error
