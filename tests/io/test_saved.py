import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from fits import assert_same, made_up

import photonfit as pf
from photonfit import io
from photonfit.calibration.result import Curves, Method, Source


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit é.zarr"
    made_up().save(path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy.zarr")


def edit(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


@pytest.mark.parametrize("shape", [(5,), (6, 7), (1, 1), (3, 4, 5), (2, 3, 4, 5), (1030, 2)])
def test_every_field_comes_back_bit_for_bit(shape, tmp_path):
    fit = made_up(shape)
    fit.save(tmp_path / "fit.zarr")
    assert_same(pf.load(tmp_path / "fit.zarr"), fit)


def test_a_fit_with_nothing_optional_comes_back(tmp_path):
    empty = {field.name: np.empty(0) for field in fields(Curves)}
    fit = made_up(
        offset_map=None,
        noise_map=None,
        frame_interval=None,
        findings=(),
        halves=(),
        log_likelihood=np.nan,
        rate=np.full((6, 7), np.nan),
        source=Source(),
        method=None,
        error_budget={},
        curves=Curves(**empty | {"level_used": np.empty(0, bool), "history": np.empty((0, 5))}),
    )
    fit.save(tmp_path / "fit.zarr")
    assert_same(pf.load(tmp_path / "fit.zarr"), fit)


@pytest.mark.parametrize("name", [field.name for field in fields(Method)])
def test_each_field_of_the_method_is_stored(name, tmp_path):
    value = np.int64(7) if name == "sampled_pixels" else np.True_
    method = Method(**{name: value})
    made_up(method=method).save(tmp_path / "fit.zarr")
    assert pf.load(tmp_path / "fit.zarr").method == method


def test_format_version_1_opens_forever():
    """The folder is a fit of simulated frames. Never write it anew: users hold files like it."""
    fit = pf.load(Path(__file__).with_name("version1.zarr"))
    assert fit.gain.value == 2.279778453155686
    assert fit.gain.interval == (2.0453172963969912, 2.514239609914381)
    assert (fit.brightness[5, 5], fit.rate[5, 5]) == (37.38117886020987, 0.05193137363269487)
    assert fit.offset_map[5, 5] == 98.35060439291192
    assert (fit.shape, fit.frame_interval, fit.left_out[-1, -1]) == ((60, 10, 12), 0.5, 1)
    assert fit.source == Source("simulated.tif", ("T", "Y", "X"), {"Y": 0.2, "X": 0.1})
    assert [found.code for found in fit.findings] == [
        "pixel-maps",
        "dark-pixels",
        "missing-samples",
    ]
    assert fit.model_holds
    assert np.isfinite(fit.mean()[:, 5, 5]).all()
    assert fit.excess_noise.status == fit.background.status == "undetermined"
    assert (fit.background.value, fit.line_correlation) == (0, ())
    assert fit.plateau[5, 5] == fit.offset_map[5, 5]


def test_format_version_2_opens_forever():
    """The folder is a fit of a simulated photomultiplier. Never write it anew."""
    fit = pf.load(Path(__file__).with_name("version2.zarr"))
    assert fit.gain.value == 28.301432918307516
    assert fit.offset.interval == (193.4862302459014, 217.36667354351752)
    assert fit.excess_noise.interval == (1.0, 2.0974791641807937)
    assert fit.background.value == 0.9539420463221021
    assert fit.bleached.value == 0.7171166786205456
    assert fit.field_half_life.value == 41.170783434376524
    assert fit.line_correlation[:2] == (0.2438773777114734, 0.06971098929242613)
    assert fit.plateau_error == 14.966165031359758
    assert (fit.brightness[10, 12], fit.rate[10, 12]) == (29.654785038914156, 0.020919392065065337)
    assert fit.curves.frame_mean[0] == 408.8803571428598
    assert (fit.shape, fit.frame_interval, fit.source.name) == ((80, 20, 28), 0.5, "célula 2.tif")
    assert (fit.estimator, fit.version) == ("variance", "0.1.0")
    assert [found.code for found in fit.findings] == [
        "not-exponential",
        "line-correlation",
        "background",
        "dark-pixels",
    ]


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_can_be_shown_and_saved_anew(version, tmp_path):
    fit = pf.load(Path(__file__).with_name(f"version{version}.zarr"))
    assert (fit.method, fit.error_budget, fit.line_axis) == (None, {}, "X")
    assert fit.curves.histogram.shape == (3, 0)
    assert "Gain α" in repr(fit)
    fit.save(tmp_path / "fit.zarr")
    assert_same(pf.load(tmp_path / "fit.zarr"), fit)
    io.write_report(fit, tmp_path / "fit.html")
    page = " ".join((tmp_path / "fit.html").read_text("utf-8").split())
    assert ("third cumulant" in page) == (version == 2)


def test_the_first_detector_file_opens_forever():
    """Never write the file anew: users hold files like it."""
    found = io.read_detector(Path(__file__).with_name("version1_detector.json"))
    assert found == pf.load(Path(__file__).with_name("version1.zarr")).detector


def test_a_detector_file_keeps_the_correlation_along_the_line(tmp_path):
    io.write_detector(made_up(), tmp_path / "detector.json")
    expected = pf.Detector(2.2, 100, 3, (0.25, 0.05), line_axis="Y")
    assert io.read_detector(tmp_path / "detector.json") == expected


def test_a_real_fit_comes_back_bit_for_bit(tmp_path):
    stack = pf.simulate(np.geomspace(5, 200, 99).reshape(9, 11), 0.05, 40, pf.Detector(2, 9, 3), 0)
    (fit := pf.calibrate(np.moveaxis(stack, 0, 1), time_axis=1)).save(tmp_path / "fit.zarr")
    assert_same(pf.load(tmp_path / "fit.zarr"), fit)


def test_the_description_is_strict_json(saved):
    json.loads((saved / ".zattrs").read_text(), parse_constant=pytest.fail)


def test_it_is_valid_ome_zarr_that_other_readers_open(saved):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader
    from ome_zarr_models.v04.image import ImageAttrs

    ImageAttrs.model_validate(zarr.open_group(saved, mode="r").attrs.asdict())
    node = next(Reader(parse_url(saved))())
    assert node.metadata["channel_names"][:2] == ["brightness", "rate"]
    assert node.metadata["coordinateTransformations"][0][0]["scale"] == [1, 0.2, 0.1]
    np.testing.assert_array_equal(node.data[0][1], made_up().rate)


def test_a_newer_format_is_refused_by_name(saved):
    edit(saved / ".zattrs", lambda content: content.update(photonfit={"format_version": 4}))
    with pytest.raises(pf.InputError, match=r"format version 4.*Upgrade"):
        pf.load(saved)


def test_an_edited_value_is_refused_but_reformatting_is_not(saved):
    edit(saved / ".zattrs", lambda content: None)
    assert pf.load(saved).gain.value == 2.2
    edit(saved / ".zattrs", lambda content: content["photonfit"]["result"]["gain"].update(value=2))
    with pytest.raises(pf.InputError, match="has changed"):
        pf.load(saved)


def test_a_missing_chunk_is_not_read_as_zeros(saved):
    (saved / "maps/0/1/0/0").unlink()
    with pytest.raises(pf.InputError, match="array maps/0 has changed"):
        pf.load(saved)


@pytest.mark.parametrize("change", [{"filters": [{"id": "pickle"}]}, {"shape": [8, 10**6, 10**6]}])
def test_a_changed_array_header_is_refused_before_it_is_acted_on(saved, change):
    edit(saved / "maps/0/.zarray", lambda content: content.update(change))
    with pytest.raises(pf.InputError, match="header of its array"):
        pf.load(saved)


def test_seeded_damage_gives_the_right_result_or_one_clear_line(saved):
    rng, fit, refused = np.random.default_rng(0), made_up(), 0
    files = sorted(file for file in saved.rglob("*") if file.is_file())
    for file in files + 8 * [saved / ".zattrs"]:
        whole = file.read_bytes()
        flipped = bytearray(whole)
        flipped[rng.integers(len(whole))] ^= 1 << rng.integers(8)
        for content in (None, whole[: rng.integers(len(whole))], flipped):
            file.unlink() if content is None else file.write_bytes(content)
            try:
                assert_same(pf.load(saved), fit)
            except pf.InputError as error:
                refused += "\n" not in str(error)
        file.write_bytes(whole)
    assert refused > 2.5 * len(files)


def test_what_is_no_saved_result_is_named_as_such(saved, tmp_path):
    zarr.save_array(tmp_path / "other.zarr", np.ones((3, 3)))
    for path in (tmp_path / "other.zarr", tmp_path, saved / ".zattrs"):
        with pytest.raises(pf.InputError, match="not a saved calibration"):
            pf.load(path)
    with pytest.raises(pf.InputError, match="does not exist"):
        pf.load(tmp_path / "absent.zarr")
    with pytest.raises(pf.InputError, match="saved calibration, not a recording"):
        pf.read(saved)


def test_a_result_is_replaced_only_when_told(saved):
    other = replace(made_up(), iterations=99)
    with pytest.raises(pf.InputError, match="overwrite"):
        other.save(saved)
    assert pf.load(saved).iterations == 4
    other.save(saved, overwrite=True)
    assert pf.load(saved).iterations == 99
    assert [path.name for path in saved.parent.iterdir()] == [saved.name]


@pytest.mark.parametrize("shape", [(6, 7), (3, 6, 7)])
def test_exported_maps_are_named_calibrated_and_valid_ome(shape, tmp_path):
    from ome_types import from_xml

    fit = made_up(shape)
    io.export_maps(fit, tmp_path / "maps.ome.tif")
    with tifffile.TiffFile(tmp_path / "maps.ome.tif") as tiff:
        pixels = from_xml(tiff.ome_metadata).images[0].pixels
        maps = np.moveaxis(tiff.asarray(), -3, 0)
    names = [channel.name for channel in pixels.channels]
    assert (pixels.physical_size_x, pixels.physical_size_y) == (0.1, 0.2)
    assert pixels.physical_size_z == (0.5 if len(shape) == 3 else None)
    np.testing.assert_allclose(
        maps[names.index("brightness (photons/frame)")], fit.brightness, 1e-6
    )
    np.testing.assert_allclose(
        maps[names.index("half_life (s)")], 0.25 * np.log(2) / fit.rate, 1e-6
    )
