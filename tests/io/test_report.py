import base64
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape

import imagecodecs
import matplotlib
import numpy as np
import pytest
from fits import made_up

from photonfit import io
from photonfit.calibration.result import Method, Source
from photonfit.estimate import Estimate, Finding
from photonfit.io.report import figures
from photonfit.io.report.methods import paragraph
from photonfit.io.report.page import page

NAME = '</title><u id="name">é & co</u>.tif'
NAMED = made_up(source=Source(NAME), findings=(Finding(NAME, NAME),), options={NAME: NAME})


def count_plots(html):
    return len(re.findall('alt="[^"]* against ', html))


def test_the_report_shows_verdict_numbers_findings_maps_and_plots():
    html = page(made_up())
    for text in ("Fine for denoising", "2.180 to 2.220", "ADU/photon", "1 of 42 pixels is dark"):
        assert text in html
    assert (html.count("<figure>"), count_plots(html)) == (12, 5)
    assert not re.search(r'<script|<link|url\(|src="(?!data:)', html)


def test_a_doubtful_fit_is_not_shown_in_green():
    assert 'class="box good"' in page(made_up())
    for changes in ({"converged": False}, {"findings": (Finding("inconsistent", "They differ."),)}):
        assert 'class="box good"' not in page(made_up(**changes))


@pytest.mark.parametrize("shape", [(5,), (1, 1), (3, 4, 5), (2, 3, 4, 5), (2000, 3)])
def test_any_shape_and_maps_without_values_give_a_report(shape):
    fit = made_up(shape, rate=np.full(shape, np.nan), rate_error=np.full(shape, np.inf))
    empty = replace(fit.curves, level=fit.curves.level * np.nan, history=np.empty((0, 5)))
    html = page(replace(fit, curves=empty))
    assert (count_plots(html), "Bleaching rate" in html) == (3, False)
    assert not re.search(r"[ >]-?(nan|inf)\b", html)


def test_names_stay_text():
    assert "<u " not in page(NAMED)
    assert unescape(page(NAMED)).count(NAME) >= 5


def test_a_browser_shows_names_as_text(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no Chromium on the path")
    io.write_report(NAMED, tmp_path / "report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}/b"]
    command.append((tmp_path / "report.html").as_uri())
    dom = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout.decode()
    assert unescape(re.search("<h1>([^<]*)</h1>", dom)[1]) == f"Calibration of {NAME}"
    assert "<u " not in dom
    assert dom.count("<figure>") == 12


def test_a_map_is_drawn_upright_from_dark_to_light():
    address = figures.heat_map(np.array([[0, 1, 2], [3, 4, np.nan]]), 0, 4)
    pixels = imagecodecs.png_decode(base64.b64decode(address.partition(",")[2]))
    assert pixels[..., 3].tolist() == [[255, 255, 255], [255, 255, 0]]
    assert (np.diff(pixels[..., :3].reshape(6, 3)[:5] @ [0.3, 0.6, 0.1]) > 0).all()


def test_labels_are_not_mathematics_and_plotting_leaves_matplotlib_as_it_was():
    before, label = dict(matplotlib.rcParams), r"$\no_such{$"
    assert figures.plot([figures.Trace(label, np.arange(3), np.ones(3), "data")], label, label)
    assert dict(matplotlib.rcParams) == before


def test_a_report_is_the_same_each_time_and_names_its_channel():
    fit = made_up(source=Source("a.tif", channel="GFP"))
    assert (html := page(fit)) == page(fit)
    assert html.startswith("<!DOCTYPE html>")
    assert "Channel GFP" in html


def test_the_methods_paragraph_claims_only_what_was_measured():
    findings = (Finding("not-exponential", ""),)
    text = paragraph(made_up(findings=findings, estimator="variance", method=Method()))
    assert "7 of 9 frames of 6 × 7 pixels, taken 0.25 s apart" in text
    assert "gain was 2.200 ADU/photon (95% interval 2.180 to 2.220)" in text
    assert "offset was held at 100 ADU" in text
    assert "read noise could not be determined" in text
    assert "departed from the model (not exponential)" in text
    assert not re.search("maximum likelihood|EM|pulse|cumulant", text)
    assert "interval" not in paragraph(made_up(findings=(Finding("photon-counting", ""),)))


def test_the_report_says_what_ran_and_where_the_errors_come_from():
    html = page(made_up())
    assert "Initialisation and EM ran" in html
    assert "Cramér-Rao bound" in html
    assert "line correlation 0.0080, noise 0.0060" in html
    assert "Samples against Counts (ADU)" in html


CLAIMS = {
    "histograms": "histograms of samples of like level",
    "decays": "time course of each pixel",
    "gain_tied": "held the gain at the slope",
    "excess_noise": "gamma-distributed height",
    "read_tails": "wider tails",
    "debiased": "first-order bias",
    "exact_maps": "with the E-step",
    "dark_frames": "Dark frames were used",
    "sampled_pixels": "a sample of",
}


@pytest.mark.parametrize("done", CLAIMS)
def test_the_methods_paragraph_claims_each_step_only_if_it_ran(done):
    options = {"dark": True, "accelerate": True, "debias": True, "frames": None}
    text = paragraph(made_up(method=Method(**{done: 1}), options=options, reason="One. Two."))
    assert [name for name, claim in CLAIMS.items() if claim in text] == [done]
    assert ("rounding and clipping" in text) == (done == "histograms")
    assert not re.search("cumulant|One|Two", text)


def test_dark_frames_are_not_credited_with_a_typed_offset():
    held = Estimate(3.0, math.nan, (2.9, 3.1), "given")
    text = paragraph(made_up(method=Method(dark_frames=True), read_noise=held))
    assert "Dark frames were used for the read noise." in text


@pytest.mark.parametrize("status", ["given", "measured"])
def test_an_earlier_result_credits_dark_frames_only_with_values_that_were_held(status):
    offset = Estimate(100.0, math.nan, (99.9, 100.1), status)
    options = {"dark": True, "offset": None, "frames": None}
    text = paragraph(made_up(method=None, offset=offset, options=options))
    assert ("Dark frames were used for the offset." in text) == (status == "given")
    assert "third cumulant" in text
    assert "pulse" not in text


def test_excess_noise_that_was_fitted_is_no_departure_from_the_model():
    fit = made_up(findings=(Finding("excess-noise", ""),))
    assert fit.model_holds
    assert "departed" not in paragraph(fit)
    assert "departed from the model (excess noise)" in paragraph(replace(fit, method=None))
