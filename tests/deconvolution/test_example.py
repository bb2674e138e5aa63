import runpy
from pathlib import Path

import numpy as np

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "three_iterations.py"


def test_the_scenarios_behave_as_the_thesis_reports():
    curves = runpy.run_path(str(EXAMPLE))["compare"](steps=150)
    assert len(curves) == 5
    for title, errors in curves.items():
        poisson, scaled = errors["poisson"], errors["gaussian-scaled"]
        assert poisson.argmin() < 5
        assert poisson[-1] >= poisson.min()
        if "10,000" in title:
            np.testing.assert_allclose(scaled[20:], poisson[20:], rtol=0.05)
        else:
            assert scaled[2] > 10 * poisson[2]
            assert abs(errors["gaussian"][-1] / poisson[-1] - 1) > 0.02
