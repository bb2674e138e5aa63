import csv
import errno
import json
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from fits import assert_same, made_up
from hypothesis import given
from hypothesis import strategies as st

import photonfit as pf
from photonfit import io
from photonfit.calibration.summary import as_json
from photonfit.errors import Cancelled
from photonfit.io import atomic
from photonfit.io.writers import table

WRITERS = [io.save, io.export_maps, io.write_report, io.write_detector]
DETECTOR = pf.Detector(2.2, 100.0, 3.0)
TEXT = '{\n  "gain": 2.2,\n  "offset": 100,\n  "read_noise": 3\n}\n'


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize(
    ("fault", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "Disk full"), pf.InputError)],
)
def test_a_failed_write_changes_nothing(write, fault, raised, tmp_path, monkeypatch):
    def fail(descriptor):
        raise fault

    write(made_up(), tmp_path / "old")
    before, other = contents(tmp_path), made_up((3, 3), converged=False)
    with pytest.raises(pf.InputError, match="exists already"):
        write(other, tmp_path / "old")
    monkeypatch.setattr(atomic.os, "fsync", fail)
    for name in ("old", "new"):
        with pytest.raises(raised):
            write(other, tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("write", WRITERS)
def test_overwrite_never_deletes_a_folder_of_other_things(write, tmp_path):
    (tmp_path / "thesis.txt").write_text("years of work")
    with pytest.raises(pf.InputError, match="holds something else"):
        write(made_up(), tmp_path, overwrite=True)
    assert (tmp_path / "thesis.txt").exists()


@pytest.mark.parametrize("fails", [False, True])
def test_systems_that_cannot_swap_names_keep_one_whole_result(fails, tmp_path, monkeypatch):
    def rename(source, target, rename=Path.rename):
        if fails and source.suffix == ".partial":
            raise KeyboardInterrupt
        return rename(source, target)

    made_up().save(tmp_path / "a.zarr")
    monkeypatch.setattr(atomic, "_exchange", lambda first, second: False)
    monkeypatch.setattr(Path, "rename", rename)
    with pytest.raises(KeyboardInterrupt) if fails else monkeypatch.context():
        made_up(iterations=99).save(tmp_path / "a.zarr", overwrite=True)
    assert pf.load(tmp_path / "a.zarr").iterations == (4 if fails else 99)
    assert len(list(tmp_path.iterdir())) == 1


# Forks a saver for each step, and lets it die at that step's change to the file system.
KILLER = """
import os, shutil, signal, sys
import zarr
from fits import made_up
from photonfit.io import record

def die(event, arguments):
    global left
    if event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir", "ctypes.dlopen"):
        if (left := left - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)

for left in range(1, 1000, 13):
    target = shutil.copytree(sys.argv[1], f"{sys.argv[2]}/{left}/a.zarr")
    if os.fork() == 0:
        sys.addaudithook(die)
        made_up((3, 3)).save(target, overwrite=True)
        os._exit(0)
    if os.wait()[1] == 0:
        break
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs fork and SIGKILL")
def test_a_kill_at_any_step_leaves_the_old_result_or_the_new(tmp_path):
    old, new = made_up(), made_up((3, 3))
    old.save(tmp_path / "old.zarr")
    command = [sys.executable, "-c", KILLER, tmp_path / "old.zarr", tmp_path / "runs"]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True, timeout=120)
    kept = []
    for run in (tmp_path / "runs").iterdir():
        fit = pf.load(run / "a.zarr")
        kept.append(fit.shape == old.shape)
        assert_same(fit, old if kept[-1] else new)
    assert kept.count(True) > 2
    assert kept.count(False) > 1


@given(order=st.permutations("PTCZYX"), count=st.integers(1, 6), lazy=st.booleans())
def test_a_written_image_reads_back_with_its_axes(order, count, lazy, tmp_path, monkeypatch):
    monkeypatch.setattr("photonfit.blocks.SLAB_BYTES", 1000)
    axes = order[:count]
    shape = [{"P": 2, "T": 5, "C": 2, "Z": 2, "Y": 4, "X": 3}[axis] for axis in axes]
    data = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    image = da.from_array(data, chunks=3) if lazy else data
    io.write_image(image, tmp_path / "a.ome.tif", axes=axes, overwrite=True)
    np.testing.assert_array_equal(pf.read(tmp_path / "a.ome.tif").squeeze().transpose(*axes), data)


def test_a_written_image_takes_the_scales_of_its_source(tmp_path):
    from ome_types import from_xml

    scales = {"pixel_size": {"Y": 0.2, "X": 0.1}, "frame_interval": 1.5}
    io.write_image(np.ones((5, 6, 7), np.uint16), tmp_path / "a.tif", axes="TYX", **scales)
    source, text = pf.read(tmp_path / "a.tif"), "<σ> & é"
    io.write_image(source.values / 2, tmp_path / "b.tif", like=source, description=text)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        image = from_xml(tiff.ome_metadata).images[0]
        assert tiff.pages.first.resolution == (1e5, 5e4)
    assert (image.description, image.pixels.type.value) == (text, "float")
    assert (image.pixels.physical_size_y, image.pixels.time_increment) == (0.2, 1.5)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
@pytest.mark.parametrize("positions", [1, 3])
def test_steps_names_and_uneven_times_come_back_and_add_up(name, positions, tmp_path):
    from ome_zarr_models.v04.image import Image

    data = np.arange(positions * 4 * 2 * 30, dtype=np.float32).reshape(positions, 4, 2, 5, 6)
    coords = {"T": [0, 1, 2, 9.5], "channel": ("C", ["GFP", "<é>"])}
    image = xr.DataArray(data, coords, list("PTCYX"), attrs={"pixel_size": {"Y": 0.2, "X": 0.1}})
    io.write_image(image, tmp_path / name, steps={"denoised": "By <σ> & more."})
    io.write_image(pf.read(tmp_path / name), tmp_path / f"b{name}", steps={"corrected": "So."})
    back = pf.read(tmp_path / f"b{name}")
    np.testing.assert_array_equal(back, data.squeeze())
    assert [*back.attrs["steps"].items()] == [("denoised", "By <σ> & more."), ("corrected", "So.")]
    assert (list(back["T"]), list(back.channel)) == (coords["T"], coords["channel"][1])
    assert back.attrs["pixel_size"] == image.attrs["pixel_size"]
    if name.endswith(".zarr"):
        group = zarr.open_group(tmp_path / name / ("2" if positions > 1 else ""), mode="r")
        assert len(Image.from_zarr(group).attributes.multiscales[0].axes) == 4


def test_a_lazy_image_is_written_piece_by_piece_and_can_be_cancelled(tmp_path, monkeypatch):
    def cancel(progress):
        if progress.fraction > 0.25:
            raise Cancelled

    monkeypatch.setattr("photonfit.blocks.SLAB_BYTES", 4 * 8 * 8 * 8)
    computed = []
    data = da.ones((40, 8, 8), chunks=(2, 8, 8))
    data = data.map_blocks(lambda block: computed.append(block) or block, meta=data._meta)
    with pytest.raises(Cancelled):
        io.write_image(data, tmp_path / "a.tif", progress=cancel)
    assert len(computed) == 6
    assert not list(tmp_path.iterdir())


def test_a_detector_comes_back_from_every_file_that_holds_one(tmp_path):
    fit = made_up()
    detector = pf.Detector(2.2, 100, 3, (0.25, 0.05), line_axis="Y")
    io.write_detector(detector, tmp_path / "a.json")
    io.write_detector(fit, tmp_path / "b.json")
    (tmp_path / "c.json").write_text(json.dumps(as_json(fit)))
    fit.save(tmp_path / "d.zarr")
    assert [io.read_detector(path) for path in tmp_path.iterdir()] == 4 * [detector]


def test_an_undetermined_gain_is_never_handed_on(tmp_path):
    fit = made_up(gain=replace(made_up().gain, status="undetermined"))
    fit.save(tmp_path / "a.zarr")
    (tmp_path / "a.json").write_text(json.dumps(as_json(fit)))
    for path in tmp_path.iterdir():
        with pytest.raises(pf.InputError, match="could not tell the gain"):
            io.read_detector(path)
    with pytest.raises(pf.InputError, match="could not tell the gain"):
        io.write_detector(fit, tmp_path / "b.json")


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("// camera 2\n" + TEXT.replace(": 3", ": 3,")).encode(),
        TEXT.encode("utf-16-be"),
        TEXT.replace("{", '{"note": "caméra",').encode("cp1252"),
        TEXT.replace("read_noise", "Read Noise").replace("2.2", '" 2.2"').encode(),
    ],
)
def test_a_detector_edited_in_notepad_is_the_same(content, tmp_path):
    (tmp_path / "a.json").write_bytes(content)
    assert io.read_detector(tmp_path / "a.json") == DETECTOR


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2.2", "2,2", "line 2 is not valid JSON"),
        ("2.2", '"2,2"', "gain must be a finite number, not '2,2'"),
        ("2.2", "-1", "gain must be above 0"),
        ("2.2", "true", "gain must be a finite number"),
        ("2.2", "9" * 5000, "gain must be a finite number"),
        ("100", "NaN", "offset must be a finite number"),
        ("offset", "ofset", "has no offset"),
        ("{", '{"Gain": 3,', "gain twice"),
        ("{", '{"units": {"gain": "e-/ADU"},', "Convert it to ADU per photon"),
        (TEXT, "[" * 10**5, "not valid JSON"),
        (TEXT, "[]", "has no gain"),
    ],
    ids=range(11),
)
def test_a_slip_in_a_detector_file_is_named(old, new, cause, tmp_path):
    (tmp_path / "a.json").write_text(TEXT.replace(old, new))
    with pytest.raises(pf.InputError, match=cause):
        io.read_detector(tmp_path / "a.json")


def test_names_stay_text_in_a_table(tmp_path):
    names = {"=1+1.tif": "'=1+1.tif", " @x": "' @x", "a;-2": "a;'-2", 'é,"\nb': 'é," b'}
    table.write_table(
        [{"file": name, "x": -1.5, "y": np.nan} for name in names], tmp_path / "a.csv"
    )
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    rows = list(csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert rows == [["file", "x", "y"], *([text, "-1.5", ""] for text in names.values())]
