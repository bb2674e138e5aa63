"""The words and the table must match the numbers, whatever produced those."""

import json
import math
import re

import numpy as np
import pytest
from fits import made_up, measured

from photonfit.calibration import summary
from photonfit.calibration.result import Method
from photonfit.calibration.verdict import Verdict
from photonfit.estimate import Estimate, Finding

COUNTER = (Finding("photon-counting", ""),)


def bounds(fit):
    return {row.key: row.bound for row in summary.rows(fit)}


def test_the_bound_stands_beside_an_undetermined_value():
    fit = made_up(
        offset=Estimate(100.0, 400.0, (60.0, 140.0), "undetermined"),
        excess_noise=Estimate(1.0, 4.0, (1.0, 5.0), "undetermined"),
    )
    shown = bounds(fit)
    keys = ("gain", "offset", "read_variance", "excess_noise")
    assert [shown[key] for key in keys] == ["0.0089", "20", "∞", "2.0"]
    assert summary.caveat(fit) == ""
    assert "Cramér-Rao bound" in repr(fit)


def test_brackets_mark_bounds_that_do_not_apply_and_a_given_value_has_none():
    fit = made_up(bounds_apply=False)
    assert (bounds(fit)["gain"], bounds(fit)["offset"]) == ("[0.0089]", "")
    assert "brackets" in repr(fit)


def test_a_photon_counter_has_a_bound_of_zero():
    exact = Estimate(1.0, 0.0, (1.0, 1.0), "measured")
    assert bounds(made_up(gain=exact, findings=COUNTER))["gain"] == "0"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "Initialisation and EM ran, and converged in 4 iterations."),
        ({"method": None}, "Initialisation and EM ran, and converged"),
        ({"converged": False}, "but did not converge"),
        ({"estimator": "variance", "method": Method()}, "not the EM"),
        ({"findings": COUNTER, "method": Method()}, "needed no EM"),
    ],
)
def test_the_printed_result_says_which_stages_ran(changes, said):
    assert said in repr(made_up(**changes))


def test_the_error_budget_leads_with_its_largest_source_and_joins_the_minor_ones():
    budget = {"gain": {"a": 0.003, "noise": 0.05, "b": 0.004, "filter": 0.12}, "offset": {}}
    fit = made_up(error_budget=budget)
    line = "Errors of the gain (1 sd, ADU/photon): filter 0.12, noise 0.050, 2 others 0.0050."
    assert summary.error_sources(fit) == [line]
    assert line in repr(fit)


def test_the_json_has_the_method_the_budget_and_the_line_axis():
    fit = made_up(method=Method(decays=np.True_, sampled_pixels=np.int64(30)))
    found = json.loads(json.dumps(summary.as_json(fit), allow_nan=False))
    assert (found["method"]["decays"], found["method"]["sampled_pixels"]) == (True, 30)
    assert found["error_budget"]["read_noise"] == {"noise": 1.5, "offset": None}
    assert found["line_axis"] == "Y"
    assert summary.as_json(made_up(method=None))["method"] is None


@pytest.mark.parametrize(
    ("excess", "said"),
    [
        (Estimate(1.4, 1e-3, (1.3, 1.5), "measured"), "F² = 1.40 (1.30 to 1.50)"),
        (Estimate(2.0, 0.1, (1.3, 2.7), "undetermined"), "F² is 1.30 to 2.70"),
        (Estimate(2.0, math.inf, (1.3, math.inf), "undetermined"), "F² is at least 1.30"),
        (Estimate(1.4, 0.1, (1.0, 2.1), "measured"), None),
        (Estimate(1.005, 1e-6, (1.002, 1.008), "measured"), None),
    ],
)
@pytest.mark.parametrize("findings", [(), (Finding("excess-noise", ""),)])
def test_the_verdict_states_excess_noise_by_its_interval_alone(excess, said, findings):
    fit = made_up(excess_noise=excess, findings=findings)
    text = Verdict.of(fit).text
    assert said in text if said else "F²" not in text
    assert ("pulse_height" in bounds(fit)) == bool(said)


def test_true_photons_are_no_surer_than_the_excess_noise():
    text = Verdict.of(made_up(excess_noise=measured(2.0, 0.3))).text
    assert 30 <= float(re.search(r"times as many, ±(\d+)%", text)[1]) <= 31


def test_excess_noise_is_stated_when_the_gain_is_given():
    given = Estimate(2.2, math.nan, (2.2, 2.2), "given")
    assert "F² = 1.40" in Verdict.of(made_up(gain=given)).text


@pytest.mark.parametrize(
    ("share", "lead"),
    [
        (measured(0.001, 0.004), "No bleaching shows"),
        (measured(0.02, 0.1), "This recording cannot tell"),
        (measured(-0.1, 0.06), "This recording cannot tell"),
        (measured(-0.3, 0.01), "This recording cannot tell"),
        (Estimate(0.1, math.nan, (-0.7, 0.9), "undetermined"), "This recording cannot tell"),
        (measured(0.02, 0.004), "The field lost 2.0%"),
    ],
)
def test_cannot_tell_is_never_reported_as_no_bleaching(share, lead):
    fit = made_up(bleached=share)
    assert summary.bleaching(fit).startswith(lead)
    assert summary.bleaching_is_known(fit) == ("cannot tell" not in lead)


def test_bleach_correction_is_not_called_fine_where_the_loss_is_unknown():
    unknown = Estimate(0.0, math.nan, (-math.inf, 1.0), "undetermined")
    assert "bleach correction" not in Verdict.of(made_up(bleached=unknown)).text
