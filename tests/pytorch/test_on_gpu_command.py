"""The command for someone with a card, at its small size. It has rows that need PyTorch."""

import numpy as np

from experiments.on_gpu import __main__ as command

CHECKS = "experiments.on_gpu.checks"


def test_on_a_cpu_every_row_passes(run_python, tmp_path):
    run_python("-m", "experiments.on_gpu", "--device", "cpu", "--report", "report.md")
    report = (tmp_path / "report.md").read_text()
    assert report.count("| ok |") > 25 and "FAILED" not in report
    assert all(peer in report for peer in ("cyclic_reduction", "dense_cholesky", "convolution"))


def test_it_goes_on_after_a_failure_and_stops_at_its_deadline(tmp_path):
    report = command.Report(tmp_path / "report.md")
    command.run(CHECKS, ["no_such_task", "machine"], "cpu", report.started + 100, report)
    command.run(CHECKS, ["pipeline"], "cpu", command.time.monotonic() + 0.1, report)
    text = report.path.read_text()
    assert "no_such_task" in text and "| ok |" in text and "pipeline: out of time" in text


def with_a_lasting_fault(bench):
    """As in CUDA, the fault of one row breaks every later call of the same process."""
    faults = []

    def row(faulty):
        faults.append(faulty)
        if any(faults):
            raise RuntimeError("an illegal memory access")
        return np.ones(1)

    for name in "before", "faulty", "after":
        bench.check(name, lambda name=name: row(name == "faulty"), allowed=0)


def test_a_fault_that_outlasts_its_row_costs_only_that_row(tmp_path):
    report = command.Report(tmp_path / "report.md")
    command.run(__name__, ["with_a_lasting_fault"], "cpu", report.started + 100, report)
    assert [row[:2] for row in report.items["checks"]] == [["before", "ok"], ["after", "ok"]]
    assert [text.split(":")[0] for text in report.items["failure"]] == ["faulty"]
