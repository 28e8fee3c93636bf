"""A benchmark fails on a clear step back from its documented figure, and on nothing else."""

import pytest

from benchmarks import harness


@pytest.mark.parametrize(
    ("report", "value", "documented", "status"),
    [
        (harness.report_speed, 8.1, 10, 0),
        (harness.report_speed, 7.9, 10, 1),
        (harness.report_speed, 0.1, None, 0),
        (harness.report_cost, 12.4, 10, 0),
        (harness.report_cost, 12.6, 10, 1),
        (harness.report_cost, 1000, None, 0),
    ],
)
def test_the_exit_status(monkeypatch, report, value, documented, status):
    monkeypatch.setattr(harness, "_steps_back", [])
    # The harness sets these, and monkeypatch puts them back.
    monkeypatch.setenv("XR_GEOS_THREADS", "2")
    monkeypatch.setenv("RAYON_NUM_THREADS", "2")
    assert harness.run(lambda: report("a result", value, documented)) == status


def test_readers_that_disagree_are_not_timed():
    with pytest.raises(AssertionError):
        harness.race({"ours": lambda: [1.0], "theirs": lambda: [2.0]}, rounds=1)
