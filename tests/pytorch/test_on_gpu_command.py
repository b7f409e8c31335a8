"""The command for someone with a card, at its small size. It has rows that need PyTorch."""

from experiments.on_gpu import __main__ as command


def test_on_a_cpu_every_row_passes(run_python, tmp_path):
    run_python("-m", "experiments.on_gpu", "--device", "cpu", "--report", "report.md")
    report = (tmp_path / "report.md").read_text()
    assert report.count("| ok |") > 25 and "FAILED" not in report
    assert all(peer in report for peer in ("cyclic_reduction", "dense_cholesky", "convolution"))


def test_it_goes_on_after_a_failure_and_stops_at_its_deadline(tmp_path):
    report = command.Report(tmp_path / "report.md")
    command.run("checks", ["no_such_task", "machine"], "cpu", report.started + 100, report)
    command.run("checks", ["pipeline"], "cpu", command.time.monotonic() + 0.1, report)
    text = report.path.read_text()
    assert "no_such_task" in text and "| ok |" in text and "pipeline: out of time" in text
