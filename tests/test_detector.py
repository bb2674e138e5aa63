import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import photonfit as pf
from photonfit.estimate import rounded


def test_unsigned_counts_below_the_offset_give_negative_photons():
    assert pf.Detector(2, 100, 3).to_photons(np.uint16([96, 110])).tolist() == [-2, 5]


@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.floats(0, 1e5))
def test_photons_survive_the_round_trip(gain, offset, photons):
    detector = pf.Detector(gain, offset)
    assert detector.to_photons(detector.to_counts(photons)) == pytest.approx(photons, abs=1e-6)


@pytest.mark.parametrize("values", [(0,), (-2,), (np.nan,), ("2",), (2, np.inf), (2, 0, -1)])
def test_an_impossible_detector_is_refused(values):
    with pytest.raises(pf.InputError, match="must be"):
        pf.Detector(*values)


def test_a_simulation_has_the_moments_of_the_model():
    stack = pf.simulate(np.full(40_000, 20.0), 0.5, 3, pf.Detector(2, 100, 3), rng=0)
    photons = 20 * np.exp(-0.5 * np.array([1, 2, 3]))
    assert stack.mean(axis=1) == pytest.approx(100 + 2 * photons, abs=4 * 8 / 200)
    assert stack.var(axis=1) == pytest.approx(9 + 4 * photons, rel=4 * 1.5 / 200)


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6))
def test_rounding_moves_a_value_by_far_less_than_its_error(value, error):
    assert float(rounded(value, error)) == pytest.approx(value, abs=0.051 * error)
