"""A long table reads the same whether or not NumPy takes its middle."""

import numpy as np
import pytest

from jmsf import io
from jmsf.io.text.columns import read_columns
from jmsf.io.text.editing import edited
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table

VALUES = np.random.default_rng(0).normal(size=(3000, 2)).round(4)
ROWS = [f"2024-01-01T00:{k // 60:02}:{k % 60:02},{a},{b}" for k, (a, b) in enumerate(VALUES)]


def outcome(text):
    try:
        table = Table.parse(text, TextOptions())
        found = read_columns(table, [2, 1])
    except ValueError as error:
        return False, str(error)
    return bool(table.bulk), (
        found.values.tolist(),
        [*found.lines],
        found.passed_over,
        table.cells(0),
        "".join(edited(table, found, found.values / 2, ",")),
    )


PLAIN = [None, '1,"2",3', "rest,1,2", '"a, b",1,2', '12" pipe,1,2', "Δ,1,2"]
ODD = ["", "# note", "#1,2,3", "1,2", "1,2,3,4", "1,,3", "1,1e999,2", "1,2,-", "1,2,3 % why"]
ODD += ["Total,1,2", '"mean",1,2', '"two\nlines",1,2', '"open,1,2', '1,"2,5",3', "1,2_0,3"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("odd", PLAIN + ODD)
def test_it_gives_what_the_general_reader_gives(odd, ending, monkeypatch):
    rows = [*ROWS[:1500], *[odd] * (odd is not None), *ROWS[1500:]]
    text = ending.join(["A title", "time,a,b", *rows, "Total,1,2", ""])
    was_used, found = outcome(text)
    monkeypatch.setattr("jmsf.io.text.table.find_bulk", lambda *_: None)
    assert found == outcome(text)[1]
    assert was_used == (odd in PLAIN and ending != "\r")


@pytest.mark.parametrize("form", ["%.18e %.18e", "%.4f\t%.4f", "%.4f;%.4f"])
def test_a_long_polynomial(tmp_path, form):
    np.savetxt(tmp_path / "P.txt", VALUES, form)
    np.testing.assert_array_equal(io.load(tmp_path / "P.txt"), VALUES.reshape(-1, 2, 2))


def test_a_point_that_may_part_thousands_is_not_left_to_numpy():
    rows = [f"{k};{900 + k % 90};5" for k in range(3000)]
    rows[1500] = "1500;1.004;5"
    assert "one with thousands" in outcome("\n".join(["t;a;b", *rows]))[1]
