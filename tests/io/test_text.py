import warnings

import numpy as np
import pytest

from jmsf import io
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.variables import text_variables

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
    with pytest.raises(ValueError, match="Give decimal="):
        load(tmp_path, b"2,500;1,250")
    np.testing.assert_array_equal(load(tmp_path, b"2,500;1,250", decimal=","), [2.5, 1.25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"1,0\n0\n1.5,0\n0,1\n", "Line 2 has 1 values"),
        (b"1,0\n0,x\n", "Line 2, column 2 has 'x'"),
        (b"1.O,0\n0,1\n", "Line 1, column 1"),
        (b"1,0\n,1\n", "empty cell"),
        (b",0\n0,1\n0.5,0\n0,0.5\n", "Line 1, column 1 has an empty cell"),
        (b"#DIV/0!\n0.5\n0.25\n", "Line 1, column 1"),
        (b"about 1,0\n0,1\n0.5,0\n0,0.5\n", "Line 1, column 1 has 'about 1'"),
        (b"1,0\n0,1\n2,2\n", "not square blocks"),
        (b"only,words\n", "no numbers"),
    ],
)
def test_a_bad_table_names_its_place(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, text)


TYPED = {
    "fractions": "5/2,-1/4\n-1/4,3\n1/8,1/1000\n-1/2,0",
    "matlab": "P = [2.5 -0.25; -0.25, 3  % first\n 0.125 ...\n 1e-3; -0.5 0];",
    "matlab cat": "cat(3, [2.5 -0.25; -0.25 3], [0.125 1e-3; -0.5 0])",
    "matlab pages": "P(:,:,1) = [2.5 -0.25; -0.25 3];\nP(:,:,2) = [0.125 1e-3; -0.5 0];",
    "numpy repr": f"P = np.{np.array(BLOCKS)!r}",
    "numpy print": str(np.array(BLOCKS)),
    "display": ">> P\nP(:,:,1) =\n\n 2.5 -0.25\n -0.25 3\n\n"
    "P(:,:,2) =\n\n 1.0e-03 *\n\n 125 1\n -500 0",
    "wide display": "P =\n Columns 1 through 3\n2.5 -0.25 0.125\n-0.25 3 -0.5\n Column 4\n1e-3\n0",
    "octave": "# name: n\n# type: scalar\n1\n\n# name: P\n# type: matrix\n# ndims: 3\n 2 2 2\n"
    + "\n".join(map(str, np.swapaxes(BLOCKS, 1, 2).flat)),
    "lags": "lag,a,b\n0,2.5,-0.25\n0,-0.25,3\n1,0.125,1e-3\n1,-0.5,0\n",
    "numbered columns": "0,1\n" + CLEAN,
}


@pytest.mark.parametrize("suffix", [".txt", ".mat"])
@pytest.mark.parametrize("form", TYPED)
def test_filters_as_people_type_and_export_them(tmp_path, form, suffix):
    (tmp_path / f"P{suffix}").write_text(TYPED[form])
    np.testing.assert_allclose(io.load(tmp_path / f"P{suffix}"), BLOCKS, rtol=1e-15)


@pytest.mark.parametrize(
    "text",
    [
        b"lag,value\n0,5\n1,2\n2,0.5\n3,0.25",
        b"```\nvalue,lag\n5,0\n2,1\n0.5,2\n0.25,3\n```",
        b"0 5\n1 2\n2 0.5\n3 0.25",
        b"Frequency (Hz),psd\n0,5\n62.5,2\n-125,0.5\n-62.5,0.25",
        b"[5 2 1/2 1/4]'",
    ],
)
def test_a_scalar_beside_its_index(tmp_path, text):
    assert load(tmp_path, text) == [5, 2, 0.5, 0.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"sqrt(8)\n1\n0.25\n", "Line 1, column 1"),
        (b"sqrt(8),sqrt(2)\nsqrt(2),sqrt(8)\n2,0\n0,2\n", "Line 1, column 1"),
        (b"pi\n1\n", "Line 1, column 1"),
        (b"O.5\n1\n", "Line 1, column 1"),
        ("10\u00b2\n1\n".encode(), "Line 1, column 1"),
        (b"[1 2 3]/4", "closing bracket"),
        (b"[1 2; 3]", "differ in length"),
        (b"[1. 2. ... 8. 9.]", "in full"),
        (b"lag,value\n0,5\n2,1\n4,0.5\n6,0.1", "index that cannot be followed"),
        (b"lag,value\n0,\n1,\n2,\n", "a heading, but no values"),
        (b"p = [5 2]\nq = [1 1]", "Choose one"),
    ],
)
def test_what_is_not_a_plain_number_is_not_skipped(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(tmp_path, text)


def test_damaged_text_gives_all_its_numbers_or_says_why_not():
    rng = np.random.default_rng(0)
    junk = [*"x\"#%[]=/?e'\0\u00e9\u2212", "sqrt(2)", "NaN", "1e999", "N/A"]
    outcomes = set()
    for _ in range(3000):
        cells = rng.normal(size=(6, rng.choice([1, 2, 3]))).round(3).astype(str).astype(object)
        for _ in range(rng.integers(1, 3)):
            at = tuple(rng.integers(cells.shape))
            cut = rng.integers(len(cells[at]) + 1)
            cells[at] = cells[at][:cut] + rng.choice(junk) + cells[at][cut + rng.integers(6) :]
        text, passed_over = "\n".join(map(rng.choice([*",;\t "]).join, cells)), {}
        try:
            (read,) = text_variables(text, TextOptions(), passed_over).values()
            assert read().size == cells.size or passed_over, text
            outcomes.add("array")
        except ValueError:
            outcomes.add("error")
    assert outcomes == {"array", "error"}


@pytest.mark.parametrize(
    ("text", "warning", "remedy", "entries"),
    [
        ("0 1\n1 0\n2 0\n3 1\n", "index=False", {"index": False}, 8),
        ("0,1\n5.5,1\n1,4\n", "header=0", {"header": 1}, 4),
        ("5,1\n1,4\ntotal,5\n", "footer", {"rows": ":2"}, 4),
        ("P = [5 2]\nH = [2 1 0]\n", "variable", {"variable": "H"}, 3),
    ],
)
def test_what_could_be_data_is_not_passed_over_in_silence(tmp_path, text, warning, remedy, entries):
    (path := tmp_path / "in.txt").write_text(text)
    with pytest.warns(UserWarning, match=warning):
        io.load(path)
    with warnings.catch_warnings(action="error"):
        assert io.load(path, **remedy).size == entries


@pytest.mark.parametrize("codec", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32-be"])
@pytest.mark.parametrize("heading", ["", "µV\r\n", "время\r\n", "température\n"])
def test_a_few_numbers_are_read_in_any_encoding(tmp_path, heading, codec):
    (path := tmp_path / "in.txt").write_bytes(f"{heading}5\n\u22122\n".encode(codec))
    assert io.load(path).tolist() == [5, -2]
