import errno
import json
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
import typer

import jmsf
from jmsf.cli import main

COMMANDS = typer.main.get_command(main.app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_whole(command, name):
    assert all(parameter.help for parameter in COMMANDS[name].params if parameter.opts[0][0] == "-")
    assert command(f"{name} -h").code == 0
    assert "..." not in command("-h").out.split("Commands:")[1]


@pytest.mark.parametrize(
    ("content", "line", "flag"),
    [
        ("2,500;1,250", "factorize in.txt", "--decimal"),
        ("a = [1]\nb = [2]", "factorize in.txt", "--variable"),
        ("9 8 7 6 5 4 3 2 1", "spectrum in.txt", "--n-fft"),
        ("4", "factorize in.txt -o old.csv", "--force"),
    ],
)
def test_advice_names_flags(command, content, line, flag):
    Path("in.txt").write_text(content)
    Path("old.csv").write_text("kept")
    message = command(line).err
    assert flag in message and not re.search(r"\w=|n_fft", message)


def test_a_full_disk_and_exhausted_memory_name_the_file(command, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("P.txt").write_text("4")
    monkeypatch.setattr("os.fsync", full)
    assert command("factorize P.txt -o H.csv").err.endswith("H.csv: No space left on device\n")
    assert [path.name for path in Path().iterdir()] == ["P.txt"]
    monkeypatch.setattr(jmsf, "factorize", lambda *_, **__: np.empty(2**50))
    assert "not enough memory for P.txt" in command("factorize P.txt").err


def test_show_refuses_a_long_bank_before_allocating(command):
    np.savez("long.npz", lowpass=np.ones((1200, 2, 2)), highpass=np.ones((1200, 2, 2)))
    assert "Too large" in command("show long.npz").err


def test_coefficients_and_covariance_are_printed(command):
    shown = json.loads(command("show haar --coefficients --json").out)
    np.testing.assert_allclose(np.ravel(shown["lowpass"]), [2**-0.5] * 2)
    np.save("S.npy", 5 + 4 * np.cos(2 * np.pi * np.arange(16) / 16))
    np.testing.assert_allclose(json.loads(command("spectrum S.npy --json").out)["covariance"], 4)


def test_a_name_or_a_cell_that_looks_like_an_argument_is_left_alone(command):
    name = "run/noise=0.1/n_fft=512 throw=False.npy"
    assert f"Cannot read {name}:" in command("factorize", name).err
    Path("P.csv").write_text("5\nn_fft=2\n1\n")
    assert "has 'n_fft=2'" in command("factorize P.csv").err


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("P.mat", b"Octave-1-L\0\1" + bytes(200), "save -v7"),
        ("P.mat", b"\x1f\x8b\x08" + bytes(200), "save -v7"),
        ("P.mat", b"\x89HDF\r\n\x1a\n" + bytes(200), "save -v7"),
        ("P.csv", b"PK\x03\x04 [Content_Types].xml", "Save it as CSV"),
        ("P.ods", b"PK", "Save it as CSV"),
    ],
    ids=range(5),
)
def test_a_format_that_is_not_read_is_named(command, name, content, advice):
    Path(name).write_bytes(content)
    assert advice in command("factorize", name).err


@pytest.mark.skipif(os.name != "posix", reason="modes and signals are POSIX's")
def test_a_replaced_file_keeps_its_permissions(command):
    Path("P.txt").write_text("4")
    Path("H.txt").touch(0o600)
    assert command("factorize P.txt -o H.txt --force").code == 0
    assert Path("H.txt").stat().st_mode & 0o777 == 0o600 and Path("H.txt").read_text()


@pytest.mark.skipif(os.name != "posix", reason="modes and signals are POSIX's")
def test_ctrl_c_while_jax_is_imported_is_quiet(python, tmp_path):
    (tmp_path / "jax.py").write_text("import time; print('slow', flush=True); time.sleep(60)")
    process = python("-m", "jmsf", "banks")
    assert process.stdout.readline() == "slow\n"
    process.send_signal(signal.SIGINT)
    assert (process.communicate(timeout=30)[0], process.returncode) == ("", 130)


def test_doubling_keeps_to_the_stated_width(command):
    np.save("P.npy", np.ones((4098, 2, 2)) * np.arange(4098, 0, -1)[:, None, None])
    assert "8,194, and the limit is 8,192" in command("factorize P.npy --solver doubling").err


def test_advice_names_the_command_that_has_the_flag(command):
    Path("P.csv").write_text("1, 2")
    assert "jmsf factorize --nearest" in command("build P.csv -o bank.json").err


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("factorize P.txt", "The coefficients of H, from z^0 to z^-1:\n[2. 1.]\n"),
        ("factorize P.txt -o H.txt", "Wrote the factor to H.txt."),
        ("factorize batch.npy --keep-going", "Solved 1 of 2 problems. Give -o to save"),
        ("spectrum S.npy", "The covariance of what the past does not predict:\n4."),
        ("show db2", "db2 is an orthogonal bank with r = 1, 4 taps and approximation order 2."),
        ("show bior4.4", "bior4.4 is a biorthogonal bank"),
        ("denoise S.npy --sigma 1 -o clean.npy", "Wrote the denoised data to clean.npy."),
    ],
)
def test_the_answer_comes_first_and_each_figure_is_explained(command, line, answer):
    Path("P.txt").write_text("5 2")
    np.save("batch.npy", np.reshape([5, 2, 1, 2], (2, 2, 1, 1)))
    np.save("S.npy", abs(np.fft.fft([2, 1], 64)) ** 2)
    printed = command(line).out
    assert printed.startswith(answer)
    rows = printed.split("\n\n")[-1].splitlines()
    assert len(rows) > 3 and all(len(re.split(" {2,}", row)) == 3 for row in rows)
