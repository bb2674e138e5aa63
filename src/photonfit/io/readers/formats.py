"""Tell the format of one file, and open it."""

import re
from collections.abc import Callable
from pathlib import Path

from photonfit.errors import InputError
from photonfit.io.readers.bioio import open_bioio
from photonfit.io.readers.czi import open_czi
from photonfit.io.readers.hdf5 import open_hdf5
from photonfit.io.readers.lif import open_lif
from photonfit.io.readers.nd2 import open_nd2
from photonfit.io.readers.npy import open_npy
from photonfit.io.readers.ptu import open_ptu
from photonfit.io.readers.sdt import open_sdt
from photonfit.io.readers.stored import Stored
from photonfit.io.readers.tiff import open_tiff
from photonfit.io.readers.zarr import open_zarr

_SIGNATURES: dict[Callable[[Path, int | None], Stored], bytes] = {
    open_tiff: rb"II[*+]\0|MM\0[*+]",
    open_npy: rb"\x93NUMPY",
    open_nd2: rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP  ",
    open_czi: rb"ZISRAWFILE",
    open_lif: rb"p\0\0\0.{4}\*",
    open_ptu: rb"PQTTTR",
    open_sdt: rb".{42}\*IDENTIFICATION",
    # MATLAB and others put a block of their own first.
    open_hdf5: rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n\x1a\n",
}
_START = 4096
"""Bytes to read, which hold the furthest of the signatures."""


def open_file(path: Path, series: int | None) -> Stored:
    """A file or a Zarr store. It goes by the first bytes, since names are often wrong."""
    if path.is_dir():
        return open_zarr(path, series)
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(_START)
    if not start:
        raise InputError(f"{path} is empty. Copy or save it again.")
    for reader, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return reader(path, series)
    if path.suffix.lower() == ".sdt":  # its identification need not follow the header
        return open_sdt(path, series)
    if stored := open_bioio(path, series):
        return stored
    if start.startswith(b"MATLAB"):
        raise InputError(f"{path} is an older MATLAB file. Save it with the option -v7.3.")
    raise InputError(
        f"{path} is not a TIFF, OME-Zarr, HDF5, .npy, ND2, CZI, LIF, SDT or PTU file. Install "
        "bioio and its plugin for this format, or export the raw counts as OME-TIFF."
    )
