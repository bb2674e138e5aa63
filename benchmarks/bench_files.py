"""Reading, writing and starting up, each beside the library underneath."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
import zarr
from measure import peak_megabytes, seconds, table

import photonfit as pf
from photonfit import io

FORMS = {
    "ImageJ, big-endian": {"imagej": True, "byteorder": ">", "metadata": {"axes": "TYX"}},
    "OME-TIFF": {"ome": True, "metadata": {"axes": "TYX"}},
    "TIFF, Deflate": {"compression": "zlib", "compressionargs": {"level": 1}},
}


def reading(folder: Path) -> str:
    stack = np.random.default_rng(0).integers(90, 400, (200, 512, 512), np.uint16)
    peers = {}
    for number, (name, options) in enumerate(FORMS.items()):
        tifffile.imwrite(path := folder / f"{number}.tif", stack, **options)
        peers[name] = path, partial(tifffile.imread, path)
    (frames := folder / "frames").mkdir()
    files = [frames / f"{number}.tif" for number in range(len(stack))]
    for file, frame in zip(files, stack, strict=True):
        tifffile.imwrite(file, frame)
    peers["Folder of frames"] = frames, partial(tifffile.imread, files)
    array = zarr.create_array(folder / "a.zarr", data=stack, chunks=(1, 512, 512))
    peers["Zarr, a chunk a frame"] = folder / "a.zarr", lambda: array[...]

    rows = []
    for name, (path, peer) in peers.items():
        image = pf.read(path)
        ours = seconds(lambda path=path: pf.read(path).values)
        rows.append(
            [
                name,
                f"{1e3 * seconds(partial(pf.read, path)):.0f} ms",
                f"{1e3 * seconds(image.data[100].compute):.0f} ms",
                f"{ours:.2f} s",
                f"{ours / seconds(peer):.1f}",
                "yes" if np.array_equal(image, stack) else "NO",
            ]
        )
    return table(["File", "Open", "One frame", "All", "Ratio to peer", "Same pixels"], rows)


def streaming(folder: Path) -> str:
    tifffile.imwrite(path := folder / "large.tif", shape=(1000, 2048, 2048), dtype="u2")
    image = pf.read(path)
    jobs = {
        "Open an 8.4 GB BigTIFF": partial(pf.read, path),
        "Read all of it": image.data.max().compute,
        "Write 2.1 GB of it as OME-TIFF": partial(io.write_image, image[:250], folder / "copy.tif"),
    }
    rows = []
    for name, job in jobs.items():
        start = time.perf_counter()
        memory = peak_megabytes(job)
        rows.append([name, f"{time.perf_counter() - start:.2f} s", f"{memory:.0f} MB"])
    start_up = partial(
        subprocess.run, [sys.executable, "-m", "photonfit.cli", "--help"], capture_output=True
    )
    rows.append(["`photonfit --help`", f"{seconds(start_up):.2f} s", ""])
    return table(["Job", "Time", "Peak memory added"], rows)


def run() -> str:
    with tempfile.TemporaryDirectory() as name:
        tables = reading(Path(name)), streaming(Path(name))
    method = (
        "The first table reads 200 × 512 × 512 uint16 from the disk cache with `pf.read`; the peer "
        "is `tifffile.imread` or zarr on the same file, loading it whole. The large file of the "
        "second table is sparse, so its times leave out the disk's reading."
    )
    return "\n\n".join(["## Files", method, *tables])


if __name__ == "__main__":
    print(run())
