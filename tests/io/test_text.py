import numpy as np
import pytest

from jmsf import io

CLEAN = "2.5,-0.25\n-0.25,3\n0.125,1e-3\n-0.5,0\n"
BLOCKS = [[[2.5, -0.25], [-0.25, 3]], [[0.125, 1e-3], [-0.5, 0]]]

VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and header": f"Größe 2\nfirst,second\n{CLEAN}".encode("cp1252"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "comments": ("% MATLAB\n" + CLEAN.replace("\n", " # note\n")).encode(),
    "unicode minus": CLEAN.replace("-", "\u2212").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "pandas": b",0,1\n0,2.5,-0.25\n1,-0.25,3\n2,0.125,1e-3\n3,-0.5,0\n",
    "numbered rows": b'"","a","b"\n"1",2.5,-0.25\n"2",-0.25,3\n"3",0.125,1e-3\n"4",-0.5,0\n',
    "labelled rows": b",a,b\nw,2.5,-0.25\nx,-0.25,3\ny,0.125,1e-3\nz,-0.5,0\n",
    "side by side": b"2.5,-0.25,0.125,1e-3\n-0.25,3,-0.5,0",
}


def load(tmp_path, content, **options):
    (tmp_path / "P.csv").write_bytes(content)
    return io.load(tmp_path / "P.csv", **options).tolist()


@pytest.mark.parametrize("variant", VARIANTS)
def test_text_as_people_save_it(tmp_path, variant):
    assert load(tmp_path, VARIANTS[variant]) == BLOCKS


@pytest.mark.parametrize("text", [b"3,1+2i,-0.5i", b"3 + 0i  1 + 2i  0 - 0.5i", b"3\n(1+2j)\n-.5j"])
def test_complex_numbers(tmp_path, text):
    assert load(tmp_path, text) == [3, 1 + 2j, -0.5j]


def test_an_ambiguous_comma_is_settled_by_decimal(tmp_path):
    with pytest.raises(ValueError, match="Set decimal"):
        load(tmp_path, b"2,500;1,250")
    np.testing.assert_array_equal(load(tmp_path, b"2,500;1,250", decimal=","), [2.5, 1.25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"1,0\n0\n1.5,0\n0,1\n", "Line 2 has 1 values"),
        (b"1,0\n0,x\n", "Line 2, column 2 has 'x'"),
        (b"1.O,0\n0,1\n", "Line 1, column 1"),
        (b"1,0\n,1\n", "empty cell"),
        (b",0\n0,1\n0.5,0\n0,0.5\n", "first row starts with an empty cell"),
        (b"#DIV/0!\n0.5\n0.25\n", "Line 1, column 1"),
        (b"about 1,0\n0,1\n0.5,0\n0,0.5\n", "Line 1, column 1 has 'about 1'"),
        (b"1,0\n0,1\n2,2\n", "not square blocks"),
        (b"only,words\n", "no numbers"),
    ],
)
def test_a_bad_table_names_its_place(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, text)
