import numpy as np
import pytest
from decays import BINS, WIDTH, draw, exponential
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from photonfit import InputError, fit_counts

TIMES = (np.arange(BINS) + 0.5) * WIDTH


def one(p):
    return p[0] * exponential(p[1])


def two(p):
    return one(p[:2]) + one(p[2:])


@pytest.fixture(scope="module")
def hundreds():
    return np.random.default_rng(1).multinomial(100, exponential(3), 300)


def test_the_published_fit_of_a_hundred_photons_is_reproduced(hundreds):
    fits = [fit_counts(one, counts, [100, 3]) for counts in hundreds]
    photons, lifetimes = np.array([fit.parameters for fit in fits]).T
    assert all(fit.converged for fit in fits)
    assert np.mean([fit.iterations for fit in fits]) < 5.5
    np.testing.assert_allclose(photons, 100, atol=0.02)
    assert lifetimes.mean() == pytest.approx(3, abs=3 * 0.353 / np.sqrt(300))
    assert lifetimes.std() == pytest.approx(np.mean([f.errors[1] for f in fits]), rel=0.12)


def test_weighted_least_squares_is_biased_on_the_same_decays(hundreds):
    def fit(y):
        return least_squares(lambda p: (one(p) - y) / np.sqrt(np.maximum(y, 1)), [100, 3]).x

    photons, lifetime = np.mean([fit(counts) for counts in hundreds[:100]], axis=0)
    assert lifetime > 3.15
    assert photons < 90


@pytest.mark.parametrize("amplitude", [1e-3, 1e3, 1e8])
def test_a_start_far_off_reaches_the_same_optimum(hundreds, amplitude):
    for counts in hundreds[:10]:
        far, near = (fit_counts(one, counts, [start, 3]) for start in (amplitude, 100))
        assert far.converged
        np.testing.assert_allclose(far.parameters, near.parameters, rtol=1e-3)


def test_two_lifetimes_are_recovered_from_a_thousand_photons():
    fits = [fit_counts(two, y, [500, 1, 500, 3]) for y in draw(two([500, 1, 500, 3]), 200)]
    medians = np.median([fit.parameters for fit in fits], axis=0)
    np.testing.assert_allclose(medians[1::2], [1, 3], rtol=0.06)
    assert np.median([fit.iterations for fit in fits]) <= 6


@given(st.lists(st.integers(0, 10**9), min_size=1, max_size=30).filter(any), st.floats(1e-3, 1e9))
def test_a_constant_is_the_mean_with_its_poisson_error(counts, start):
    fit = fit_counts(lambda p: p[0], counts, start)
    error = np.sqrt(np.mean(counts) / len(counts))
    assert fit.parameters[0] == pytest.approx(np.mean(counts), abs=0.05 * error)
    assert fit.errors[0] == pytest.approx(error, rel=0.01)


def test_given_derivatives_agree_with_numerical_ones_in_any_unit():
    seconds = TIMES * 1e-9

    def model(p):
        return p[0] * np.exp(-seconds / p[1]) + p[2]

    def jacobian(p):
        decay = np.exp(-seconds / p[1])
        return np.stack([decay, p[0] * seconds / p[1] ** 2 * decay, np.ones(BINS)], axis=-1)

    counts = draw(model([50, 2e-9, 1]))
    exact, numerical = (
        fit_counts(model, counts, [5, 5e-9, 0], jacobian=j) for j in (jacobian, None)
    )
    assert exact.converged
    np.testing.assert_allclose(numerical.parameters, exact.parameters, rtol=1e-4)
    np.testing.assert_allclose(numerical.errors, exact.errors, rtol=1e-4)


def test_a_parameter_stops_at_its_bound():
    fit = fit_counts(lambda p: p[0] + p[1] * np.arange(3), [9, 6, 3], [1, 1], bounds=(0, np.inf))
    assert fit.converged
    np.testing.assert_allclose(fit.parameters, [6, 0], atol=0.01)


def test_parameters_that_cannot_be_told_apart_have_infinite_errors():
    fit = fit_counts(lambda p: one([p[0] + p[1], p[2]]), draw(one([900, 2])), [100, 100, 1])
    assert np.isinf(fit.errors).tolist() == [True, True, False]


def test_running_out_of_iterations_is_flagged(hundreds):
    fit = fit_counts(one, hundreds[0], [1e8, 1], max_iterations=2)
    assert not fit.converged
    assert "NOT converged" in repr(fit)


@pytest.mark.parametrize(
    ("counts", "start", "options", "message"),
    [
        ([1, -2], [1], {}, r"negative count \(-2\)"),
        ([1, np.nan], [1], {}, "not finite"),
        ([1, 2, 3], [1], {}, r"shape \(2,\)"),
        ([1, 2], [-1], {}, "Start where it is positive"),
        ([1, 2], [np.nan], {}, "finite numbers"),
        ([1, 2], [1], {"bounds": (2, 3)}, "inside bounds"),
    ],
)
def test_bad_input_is_named(counts, start, options, message):
    with pytest.raises(InputError, match=message):
        fit_counts(lambda p: p[0] * np.ones(2), counts, start, **options)
