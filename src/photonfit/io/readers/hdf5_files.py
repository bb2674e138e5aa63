"""Reading an HDF5 file through h5py, and nothing of the other files that it may point to."""

import importlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from photonfit.errors import InputError
from photonfit.io.readers.lazy import Selection, picked, spanned
from photonfit.io.readers.stored import library


def opened(path: Path) -> Any:
    """An h5py file, to be used in a `with`."""
    with suppress(ImportError):  # it registers LZ4, Blosc and other compressions with h5py
        importlib.import_module("hdf5plugin")
    return library("h5py", path).File(path, "r")


def member(group: Any, name: str) -> Any:
    """The group or dataset at a path; None if there is none, or if a link leads there."""
    for part in name.split("/"):
        if type(group.get(part, getlink=True)).__name__ != "HardLink":
            return None
        group = group[part]
    return group


def is_within(dataset: Any) -> bool:
    """Whether the values are stored in the dataset's own file."""
    return not (dataset.is_virtual or dataset.external)


def require_readable(path: Path, dataset: Any) -> None:
    """Refuse a dataset that is stored elsewhere, or compressed in an unknown way."""
    if not is_within(dataset):
        raise InputError(
            f"{path} keeps the pixels of {dataset.name} in other files, which are not followed. "
            "Open those, or copy the pixels into one file with h5repack."
        )
    settings = dataset.id.get_create_plist()
    for number in range(settings.get_nfilters()):
        if not library("h5py", path).h5z.filter_avail(code := settings.get_filter(number)[0]):
            raise InputError(
                f"{path} is compressed with HDF5 filter {code}. Install the package hdf5plugin."
            )


def block(path: Path, name: str, indices: Selection) -> NDArray[Any]:
    """Read these positions of a dataset."""
    box, within = spanned(indices)
    with opened(path) as file:
        return picked(file[name][box], within)


def text(value: Any) -> str:
    """An attribute as text. Imaris writes an array of single letters."""
    if isinstance(value, np.ndarray):
        value = value.tobytes() if value.dtype.kind == "S" else "".join(map(text, value.flat))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0")
