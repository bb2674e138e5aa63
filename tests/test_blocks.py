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
