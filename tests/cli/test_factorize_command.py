import json
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from experiments.paper.printed import TABLE_2, TABLE_3
from jmsf import io
from jmsf.cli import factorize_command

from references import SA4, canonical, error, product, stable_batch, var_spectrum


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".json", ".csv", ".mat"])
def test_a_file_is_factorized(command, suffix):
    io.save(f"P{suffix}", TABLE_2)
    run = command(f"factorize P{suffix} -o H{suffix} --json")
    assert (run.code, json.loads(run.out)["zeros_on_circle"]) == (0, 6)
    assert error(io.load(f"H{suffix}"), canonical(SA4)) < 1e-11


def test_bauers_method_by_its_flags(command):
    io.save("P.csv", TABLE_2)
    summary = json.loads(command("factorize P.csv --solver bauer --size 81 --json").out)
    assert summary["status"] == "truncated"
    np.testing.assert_allclose(summary["factor"], TABLE_3, atol=1e-8)


def test_few_digits_need_the_noise_flag(command):
    io.save("P.csv", TABLE_2.round(6))
    assert command("factorize P.csv --noise 1e-6 -o H.csv").code == 0
    assert error(io.load("H.csv"), canonical(SA4)) < 1e-4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bad.csv -o H.csv", "indefinite"),
        ("missing.csv", "no such file"),
        ("P.csv -o P.csv --force", "it is the input"),
        ("P.csv -o bad.csv", "already exists"),
        ("P.csv -o nowhere/H.csv", "no folder"),
        ("P.csv -o H.doc", "must end in"),
        ("P.csv --solver bauer", "needs --size"),
    ],
)
def test_a_failure_is_one_message_and_changes_no_file(command, arguments, cause):
    files = {"P.csv": "5\n2\n", "bad.csv": "1\n2\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    run = command(f"factorize {arguments}")
    assert run.code == 1
    assert cause in run.err and run.err.count("\n") == 1
    assert {path.name: path.read_text() for path in Path().iterdir()} == files


def test_a_batch_is_streamed_and_failures_are_listed(command, monkeypatch):
    monkeypatch.setattr(factorize_command, "_CHUNK_ENTRIES", 64)
    true = stable_batch(0, 12, 2, 3)
    P = product(true)
    P[[5, 10], 1] *= 20
    np.save("P.npy", P)
    refused = command("factorize P.npy -o H.npy")
    assert "2 of 12 problems failed, at index 5, 10" in refused.err
    assert [path.name for path in Path().iterdir()] == ["P.npy"]
    kept = command("factorize P.npy -o H.npy --keep-going --json")
    assert (kept.code, json.loads(kept.out)["failed"]) == (1, [5, 10])
    errors = error(np.load("H.npy"), true)
    assert np.flatnonzero(~(errors < 1e-13)).tolist() == [5, 10]


def test_an_interrupted_run_leaves_no_output(python, tmp_path):
    np.save(tmp_path / "P.npy", np.tile(product(stable_batch(0, 1, 2, 3)), (500_000, 1, 1, 1)))
    process = python("-m", "jmsf", "factorize", "P.npy", "-o", "H.npy")
    while process.poll() is None and not list(tmp_path.glob(".*.partial")):
        time.sleep(0.005)
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=100)
    assert process.returncode == 128 + signal.SIGTERM
    assert not list(tmp_path.glob("*H.npy*"))
    assert list((tmp_path / "cache" / "jmsf").iterdir())


def test_a_spectrum_is_factorized(command):
    covariance = np.array([[2, 0.5], [0.5, 1]])
    S, transfer = var_spectrum(np.array([[[0.5, 0.2], [0, -0.3]]]), covariance, 128)
    io.save("S.mat", S[:65])
    assert "pass --n-fft (128 or 129)" in command("spectrum S.mat").err
    assert command("spectrum S.mat --n-fft 128 -o model.npz").code == 0
    np.testing.assert_allclose(io.load("model.npz"), transfer[:65], atol=1e-10)
    np.testing.assert_allclose(np.load("model.npz")["covariance"], covariance, atol=1e-10)


def test_advice_names_flags_that_work(command, tmp_path):
    np.save(tmp_path / "Q.npy", [1.0, 1])
    assert "--nearest" in command("factorize Q.npy").err
    summary = json.loads(command("factorize Q.npy --nearest --json").out)
    assert summary["relative_distance_moved"] == pytest.approx(1 / 3, rel=1e-3)

    np.save(tmp_path / "P.npy", product(SA4).round(4))
    assert "--approximate" in command("factorize P.npy --noise 9e-5").err
    assert command("factorize P.npy --noise 9e-5 --approximate -o H.npy").code == 0
    assert np.abs(product(np.load(tmp_path / "H.npy")) - product(SA4)).max() < 1e-3


def test_long_work_shows_progress_and_stops_on_ctrl_c(python, tmp_path):
    h = scipy.signal.firwin(4001, 0.2, window="hann")
    np.save(tmp_path / "P.npy", np.correlate(h, h, "full")[4000:])
    process = python("-m", "jmsf", "factorize", "P.npy", "-o", "H.npy")
    assert process.stdout.readline().startswith("jmsf: ")
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=20) == 128 + signal.SIGINT
    assert not list(tmp_path.glob("*H.npy*"))
