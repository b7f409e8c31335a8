import errno
import json
import re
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
