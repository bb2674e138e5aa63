"""Write under a temporary name and rename, so that a final name never holds a partial result."""

import ctypes
import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from photonfit.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

CALIBRATION_KEY = "photonfit"
"""Among the attributes of a saved calibration."""
IMAGE_KEY = "photonfit_image"
"""Among the attributes of an image that photonfit wrote as OME-Zarr."""

_LONGEST_NAME = 255
"""Bytes, on nearly every file system."""


def as_path(path: object) -> Path:
    """A checked file name, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in str(path):
        raise InputError(f"The path must be the name of a file or folder, not {path!r:.60}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111  Path.expanduser raises for "~name.tif"


def require_free(path: Path, overwrite: bool, *, folder: bool = False) -> None:
    """Refuse a name that is taken. With `folder`, the result is a Zarr folder.

    No other kind of folder is ever replaced: a slip of the hand would delete all that it holds.
    """
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise InputError(
            f"The name {path.name[:40]}… is too long for a file. Choose a shorter one."
        )
    ours = is_saved(path) or _has_attribute(path, IMAGE_KEY)
    if path.is_dir() and not (folder and (ours or not any(path.iterdir()))):
        raise InputError(f"{path} is a folder that holds something else. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists already. Choose another name, or replace it with overwrite=True "
            "(--overwrite)."
        )


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written to or made, before the work that would go there."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise InputError(
            f"{existing} is not a folder that can be written to. Choose another place."
        )


@contextmanager
def writing(path: PathLike, overwrite: bool, *, folder: bool = False) -> Iterator[Path]:
    """Yield a temporary name to write to. It becomes `path` if the block ends without error."""
    given = as_path(path)
    try:
        require_free(given, overwrite, folder=folder)
        final = given.resolve()
        final.parent.mkdir(parents=True, exist_ok=True)
        partial = final.with_name(f".photonfit-{secrets.token_hex(6)}.partial")
        try:
            yield partial
            _flush(partial)
            require_free(given, overwrite, folder=folder)
            if not (folder and final.exists()):
                partial.replace(final)
            elif not _exchange(partial, final):
                _replace_in_two_steps(partial, final)
        finally:
            _remove(partial)
    except OSError as error:
        raise InputError(
            f"Cannot write {given}: {error.strerror or error}. Choose another place."
        ) from error


def write_text(text: str, path: PathLike, overwrite: bool, encoding: str = "utf-8") -> None:
    """Write a whole text file."""
    with writing(path, overwrite) as partial:
        partial.write_bytes(text.encode(encoding, "replace"))


def is_saved(path: PathLike) -> bool:
    """Tell whether a folder claims to be a saved calibration.

    Parameters
    ----------
    path
        Any file or folder.

    Returns
    -------
    bool
        Only `load` tells whether the calibration is whole.

    Examples
    --------
    >>> from photonfit import samples
    >>> is_saved(samples.path("confocal"))
    False
    """
    return _has_attribute(as_path(path), CALIBRATION_KEY)


def _has_attribute(folder: Path, key: str) -> bool:
    attributes = folder / ".zattrs"
    return attributes.is_file() and f'"{key}":'.encode() in attributes.read_bytes()


def _flush(path: Path) -> None:
    """Force a file, or the files of a folder, to disk.

    Without this, a power cut can leave the new name on a file whose data never arrived.
    """
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def _exchange(first: Path, second: Path) -> bool:
    """Swap two names in one step, if the system can. A plain rename cannot replace a folder."""
    if sys.platform == "win32":
        return False
    libc, names = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    swap, working_folder = 2, -100  # RENAME_EXCHANGE or RENAME_SWAP, and AT_FDCWD
    if hasattr(libc, "renameat2"):
        return not libc.renameat2(working_folder, names[0], working_folder, names[1], swap)
    return hasattr(libc, "renamex_np") and not libc.renamex_np(*names, swap)


def _replace_in_two_steps(partial: Path, final: Path) -> None:
    """Move the earlier folder aside, and then the new one into its place.

    A kill between the steps leaves the earlier result whole, under a name that says so.
    """
    earlier = final.with_name(f"{final.stem}.earlier-{secrets.token_hex(3)}{final.suffix}")
    try:
        final.rename(earlier)
        partial.rename(final)
    finally:
        if not final.exists():
            earlier.rename(final)
    _remove(earlier)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
