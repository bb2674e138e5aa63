"""The properties of an error budget."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from photonfit.estimate import Z95, ErrorBudget, ErrorTerm

sizes = st.just(0.0) | st.floats(1e-3, 1e3)
terms = st.builds(ErrorTerm, st.sampled_from(["noise", "model", "background"]), sizes, sizes)
budgets = st.builds(ErrorBudget, st.lists(terms, max_size=4).map(tuple))
values = st.floats(-1e3, 1e3)


@given(budgets, budgets)
def test_budgets_add_in_quadrature_on_each_side(first, second):
    both = first + second
    assert both.below == pytest.approx(math.hypot(first.below, second.below))
    assert both.above == pytest.approx(math.hypot(first.above, second.above))


@given(budgets)
def test_the_sources_split_a_budget_without_loss(budget):
    parts = [budget.only(source) for source in budget.deviations]
    assert math.hypot(*(part.above for part in parts)) == pytest.approx(budget.above)
    assert math.hypot(*budget.deviations.values()) <= budget.widest * (1 + 1e-12)


@given(budgets, values, st.sampled_from([-3.0, -1.0, 0.0, 0.5]))
def test_the_interval_of_a_multiple_is_the_multiple_of_the_interval(budget, value, factor):
    expected = sorted(factor * end for end in budget.estimate(value).interval)
    found = budget.scaled(factor).estimate(factor * value).interval
    assert found == pytest.approx(expected, abs=1e-9)


@given(budgets, values)
def test_an_interval_reaches_a_distance_that_it_must_hold(budget, distance):
    low, high = budget.holding("limit", distance).estimate(0.0).interval
    assert low - 1e-9 <= distance <= high + 1e-9


@given(budgets, budgets)
def test_raising_a_budget_to_another_gives_the_larger_of_each_side(budget, other):
    raised = budget.no_less_than(other, "bound")
    assert raised.below == pytest.approx(max(budget.below, other.below))
    assert raised.above == pytest.approx(max(budget.above, other.above))


@given(budgets, sizes, sizes, st.booleans())
def test_a_budget_shrinks_to_its_limits_and_no_further(budget, below, above, is_unbounded):
    if is_unbounded:
        budget = budget.plus("unknown", math.inf)
    shrunk = budget.within(below, above)
    assert shrunk.below == pytest.approx(min(budget.below, below / Z95))
    assert shrunk.above == pytest.approx(min(budget.above, above / Z95))


@given(budgets, values, values)
def test_a_limit_cuts_an_interval_but_never_its_value(budget, value, limit):
    low, high = budget.estimate(value, limits=(limit, math.inf)).interval
    assert min(limit, value) <= low <= value
    assert high == budget.estimate(value).interval[1]
