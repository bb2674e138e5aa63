import subprocess
import sys

import pytest

from photonfit.blocks import Job
from photonfit.errors import Cancelled


@pytest.mark.parametrize("workers", [1, 3])
def test_results_keep_their_order_and_progress_stays_in_its_stage(workers):
    seen = []
    job = Job.create(workers, seen.append).part("outer", 0.5, 1.0).part("inner", 0.0, 0.5)
    assert job.map(lambda x: x * x, range(4)) == [0, 1, 4, 9]
    assert [step.fraction for step in seen] == [0.5, 0.5625, 0.625, 0.6875, 0.75]
    assert {step.stage for step in seen} == {"inner"}


def test_a_cancel_leaves_later_blocks_unstarted():
    started = []

    def cancel(step):
        if step.fraction > 0:
            raise Cancelled

    with pytest.raises(Cancelled):
        Job.create(2, cancel).map(started.append, range(1000))
    assert len(started) <= 4


def test_a_kernel_compiles_again_only_when_something_that_it_uses_has_changed(tmp_path):
    (tmp_path / "constants.py").write_text("STEP = 1.0\n")
    (tmp_path / "inner.py").write_text(
        "from constants import STEP\nfrom photonfit.blocks import kernel\n"
        "@kernel\ndef add(x):\n    return x + STEP\n"
    )
    (tmp_path / "outer.py").write_text(
        "from inner import add\nfrom photonfit.blocks import kernel\n"
        "@kernel\ndef twice(x):\n    return add(add(x))\n"
    )

    def result_and_cache_hits():
        code = "from outer import twice; print(twice(0.0), len(twice.stats.cache_hits))"
        command = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert result_and_cache_hits() == ["2.0", "0"]
    (tmp_path / "constants.py").write_text("STEP = 1.0\nUNUSED = 5\n")
    assert result_and_cache_hits() == ["2.0", "1"]
    (tmp_path / "constants.py").write_text("STEP = 3.0\n")
    assert result_and_cache_hits() == ["6.0", "0"]
