import json

import pytest
from PIL import Image

import jmsf

from references import GHM, paraunitarity_defect, product


@pytest.mark.parametrize(
    "name", ["", "factorize", "spectrum", "banks", "show", "build", "design", "denoise"]
)
def test_help_has_examples(command, name):
    run = command(f"{name} --help")
    assert run.code == 0 and "Example" in run.out


def test_banks_are_listed(command):
    assert [row["name"] for row in json.loads(command("banks --json").out)] == jmsf.bank_names()
    assert "hardin_roach" in command("banks").out


def test_a_bank_is_shown_and_drawn(command):
    summary = json.loads(command("show SA4 --plot sa4.png --json").out)
    assert summary["coding_gain_db"] == pytest.approx(9.756, abs=5e-4)
    with Image.open("sa4.png") as picture:
        assert picture.width > picture.height > 500
    assert "Did you mean sa4" in command("show sa5").err


def test_a_bank_is_built_from_a_product_filter(command):
    jmsf.io.save("P.csv", product(GHM))
    assert command("build P.csv -o bank.json").code == 0
    assert paraunitarity_defect(jmsf.io.load_bank("bank.json").analysis) < 1e-12
    assert json.loads(command("show bank.json --json").out)["sobolev_exponent"] > 0.9


def test_a_bank_is_designed(command):
    run = command("design sa4 --level 2 --starts 1 --steps 40 --sum-rules 2 -o bank.npz")
    assert "approximation order    1 -> 2" in run.out
    gains = [jmsf.analysis.coding_gain(bank, 2) for bank in (jmsf.io.load_bank("bank.npz"), "sa4")]
    assert gains[0] > gains[1] + 0.01
    assert "Unknown loss" in command("design --loss speed -o other.npz").err
