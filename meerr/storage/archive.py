"""The file: a zip of one JSON header and numeric ``.npy`` arrays."""

import hashlib
import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from meerr._arrays import Array
from meerr._version import __version__
from meerr.errors import InputError, InputTypeError, MeerrError
from meerr.resources import require_memory
from meerr.storage.members import Contents

FORMAT_VERSION = 4
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, OSError, OverflowError),
    *(AssertionError, StopIteration),
)
_HEADER = "meerr.json"
_DIGEST = "sha256"
_PLAIN_HEADER = 10_000_000  # bytes
_LABELS_PER_ARRAY = 50


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a file name, not {type(path).__name__}.")
    return Path(path).expanduser()


def _digest(members: Mapping[str, bytes]) -> bytes:
    """Return a checksum of all members, which shows if one was replaced."""
    total = hashlib.sha256()
    for name in sorted(members.keys() - {_DIGEST}):
        total.update(name.encode() + hashlib.sha256(members[name]).digest())
    return total.hexdigest().encode()


def write(path: object, contents: Contents) -> None:
    """Write beside the target and rename, so that a failure leaves the old file."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(
            f"Cannot save to {str(path)!r}. Name a file in a folder that exists."
        )
    header = {"format": FORMAT_VERSION, "written_by": __version__, **contents.header}
    members = {_HEADER: json.dumps(header, indent=1).encode()}
    for name, array in contents.arrays.items():
        buffer = io.BytesIO()
        np.save(buffer, array, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    members[_DIGEST] = _digest(members)
    temporary = target.with_name(f".meerr-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as file:
            if target.exists():  # the file holds training data: keep it as private
                os.chmod(temporary, target.stat().st_mode)
            with zipfile.ZipFile(
                file, "w", zipfile.ZIP_DEFLATED, compresslevel=1
            ) as zipped:
                for name, data in members.items():
                    zipped.writestr(name, data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _unpacked(zipped: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Read a member, unpacking no more than it declares."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        # zipfile puts no bound on what the other methods unpack.
        raise ValueError("it was packed again, by a method other than deflate")
    with zipped.open(member) as file:
        return file.read(member.file_size + 1)  # to its end, where the CRC is checked


def _array(data: bytes) -> Array:
    """Read an array, first checking that it is as large as it says."""
    buffer = io.BytesIO(data)
    np.lib.format.read_magic(buffer)
    shape, _, dtype = np.lib.format.read_array_header_1_0(buffer)
    declared = math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biuf" or declared != len(buffer.read()):
        raise ValueError("an array does not hold the numbers that it declares")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


def _require_modest_header(size: int, whole: int) -> None:
    """Refuse a header far longer than the labels of its arrays' rows could make it."""
    if size > _PLAIN_HEADER + _LABELS_PER_ARRAY * (whole - size):
        raise ValueError("its header is far larger than its data")
    require_memory(3 * size, "The file's header")  # as objects, text takes more room


@contextmanager
def reading(path: object) -> Iterator[Contents]:
    """Open a file. Any misfit with the format, here or in the block, is damage."""
    source = _as_path(path)
    if not source.is_file():
        raise InputError(
            f"There is no file {str(path)!r}. Check the name and the folder."
        )
    with open(source, "rb") as file:
        try:
            with zipfile.ZipFile(file) as zipped:
                declared = sum(member.file_size for member in zipped.infolist())
                _require_modest_header(zipped.getinfo(_HEADER).file_size, declared)
                require_memory(declared / 4, f"{str(path)!r}, unless it is damaged,")
                members = {m.filename: _unpacked(zipped, m) for m in zipped.infolist()}
            header = json.loads(members[_HEADER])
            if header["format"] > FORMAT_VERSION:
                raise InputError(
                    f"{str(path)!r} has format {header['format']}, from meerr "
                    f"{header.get('written_by')}; this is meerr {__version__}, "
                    f"which reads up to format {FORMAT_VERSION}. Upgrade meerr."
                )
            checked = header["format"] > 1 or _DIGEST in members
            if checked and members[_DIGEST] != _digest(members):
                raise ValueError("its checksum is wrong")
            names = [name for name in members if name.endswith(".npy")]
            arrays = {n.removesuffix(".npy"): _array(members.pop(n)) for n in names}
            yield Contents(header, arrays)
        except MeerrError:
            raise
        except DAMAGE as error:
            raise InputError(
                f"{str(path)!r} is damaged, or is not a file of meerr results "
                f"({error!r}). Restore it from a copy, or fit and save again."
            ) from error
