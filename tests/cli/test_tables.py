"""A table is either denoised in just the right cells, or refused with the flag that settles it."""

import random
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import jmsf

QUICK = "--level 1 --shifts 1 --sigma 10 --force"
FLAG = re.compile(r"--(header|rows|decimal|column) ('[^']*'|[\d:]+|[.,])")


class Written(NamedTuple):
    lines: list[list[str]]
    delimiter: str
    name: str  # as given to --column
    column: int
    data: range  # of the lines, from 0
    values: np.ndarray
    truth: dict[str, set[str]]  # the right values of each flag


def written_table(seed):
    """As pandas, R or a spreadsheet in some locale writes one."""
    rng, noise = random.Random(seed), np.random.default_rng(seed)
    program = rng.choice(["pandas", "R", "spreadsheet"])
    count, width, decimal = rng.randint(12, 40), rng.randint(1, 3), rng.choice("..,")
    delimiter = rng.choice(";\t" + " " * (program == "R") + ",," * (decimal == "."))
    digits = rng.choice([0, 1, 3, 6])
    values = (rng.choice([60, 990]) + 12 * noise.normal(size=(count, width))).round(digits)
    grouped = program == "spreadsheet" and decimal == "," and rng.random() < 0.5

    def cell(value):
        text = f"{value:{'_' * grouped}.{digits}f}"
        return text.replace(".", decimal).replace("_", ".")

    headings = {
        "words": ["left", "right", "middle"],
        "numbers": ["0", "1", "2"],
        "years": ["2023", "2024", "2025"],
        "none": None,
    }
    kind = rng.choice(["words", "none"] if program == "R" else list(headings))
    labels = rng.choice([None, "count", "dates", "words"])
    names = {
        "count": [str(i + (program != "pandas")) for i in range(count)],
        "dates": [f"2024-{1 + i // 28:02}-{1 + i % 28:02}" for i in range(count)],
        "words": [f"{chr(97 + i % 26)}{chr(97 + i // 26)}rea" for i in range(count)],
    }.get(labels)
    quoted = '"{}"'.format if program == "R" and rng.random() < 0.7 else str
    lines = [[*map(cell, row)] for row in values]
    lines = (
        [[quoted(name), *row] for name, row in zip(names, lines, strict=True)] if names else lines
    )
    if headings[kind]:
        corner = {"pandas": [""], "R": [], "spreadsheet": ["key"]}[program] * bool(labels)
        lines.insert(0, [*map(quoted, corner + headings[kind][:width])])
    data = range(len(lines) - count, len(lines))
    if program == "spreadsheet" and rng.random() < 0.7:
        total = rng.choice(["Total", "Summe", "", "Moyenne"]) if labels else None
        summary = values.mean(axis=0) if total == "Moyenne" else values.sum(axis=0)
        lines.append([total] * bool(labels) + [*map(cell, summary)])
    chosen = rng.randrange(width)
    column = chosen + bool(labels)
    by_heading = kind == "words" or (kind == "numbers" and labels)
    name = headings[kind][chosen] if by_heading else str(column + 1)
    first, last = data.start + 1, data.stop
    truth = {
        "header": {str(data.start)} if by_heading or kind != "numbers" else set(),
        "rows": {f":{last}", f"{first}:{last}", *[f"{first}:"] * (not by_heading)},
        "decimal": {decimal},
        "column": {str(column + 1)},
    }
    return Written(lines, delimiter, name, column, data, values[:, chosen], truth)


def settled(command, table):
    """Run, and add the right ones among the flags that each refusal offers."""
    flags = {"column": table.name}
    for refusals in range(4):
        run = command(
            f"denoise in.txt -o out.txt {QUICK}", *(f"--{k}={v}" for k, v in flags.items())
        )
        if run.code == 0:
            return refusals
        offered = [(flag, shlex.split(value)[0]) for flag, value in FLAG.findall(run.err)]
        right = {flag: value for flag, value in offered if value in table.truth[flag]}
        assert right, run.err
        if "heading of another" in run.err:
            right |= {"header": "0", "column": str(table.column + 1)}
        elif "rows" in right and (run.err.count("unlike") > 1 or "rows" in flags):
            right["rows"] = f"{table.data.start + 1}:{table.data.stop}"  # both ends at once
        flags |= right
    raise AssertionError(run.err)


@pytest.mark.parametrize("first_seed", range(0, 400, 100))
@pytest.mark.first_case_in_ci
def test_tables_as_programs_write_them(command, first_seed):
    refusals = []
    for seed in range(first_seed, first_seed + 100):
        table, rng = written_table(seed), random.Random(seed)
        ending, encoding = rng.choice(["\n", "\r\n"]), rng.choice(["utf-8", "utf-8-sig", "utf-16"])
        text = "".join(table.delimiter.join(line) + ending for line in table.lines)
        Path("in.txt").write_bytes(text.encode(encoding))
        refusals.append(settled(command, table))

        found = Path("out.txt").read_bytes().decode(encoding).split(ending)[:-1]
        found = [line.split(table.delimiter) for line in found]
        cells = [found[line][table.column] for line in table.data]
        for line in table.data:
            found[line][table.column] = table.lines[line][table.column]
        assert found == table.lines, seed
        if table.truth["decimal"] == {","}:
            cells = [cell.replace(".", "").replace(",", ".") for cell in cells]
        expected = jmsf.denoise(table.values, 10, level=1, shifts=1)
        assert abs(np.array(cells, float) - expected).max() <= 0.5, seed
    assert 0.5 < np.mean(np.equal(refusals, 0)) < 1


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (["10.50", "20.25"], "30.74"),
        (["1.05e+01", "2.02e+01"], "3.07e+01"),
        (["1.05E+01", "2.02E+01"], "3.07E+01"),
        (["1,050.5", "20.5"], "30.7"),
        (["10", "20"], "31"),
        (["30", "31"], "30.7"),  # whole numbers would round so small a change away
        (["1e-05", "20.25"], "30.74"),
        ([repr(1 / 3), "20.0"], "30.7412345678"),
    ],
)
def test_a_cell_keeps_its_columns_digits(command, monkeypatch, column, expected):
    monkeypatch.setattr(
        "jmsf.cli.denoise_command.denoise_with", lambda y, *_, **__: 0 * y + 30.7412345678
    )
    Path("in.tsv").write_text("t\tv\n" + "".join(f"{t}\t{v}\n" for t, v in enumerate(column)))
    assert command("denoise in.tsv -o out.tsv --column v --sigma 1").code == 0
    assert Path("out.tsv").read_text() == f"t\tv\n0\t{expected}\n1\t{expected}\n"


ROWS = "".join(f"{t},{50 + 9 * np.sin(t * t):.3f}\n" for t in range(16))


@pytest.mark.parametrize(
    ("text", "name", "flags"),
    [
        (f"X,v,Start,Step,\nSequence,Volt,-6.0e-03,1.0e-05\n{ROWS}", "v", ""),
        (f"Scope,12,Wave\nSegments,1,Size,16\n#1,01-Mar-2024 10:00:00,0\nt,v\n{ROWS}", "v", ""),
        (f"t,v\n{ROWS}Min,41.2\nStdDev,0.7\n", "v", "--rows :17"),
        (f"t,v\n{ROWS}16,\n", "v", "--rows 2:17"),
        (f"Sales\n2023,2024\n{ROWS}", "2", "--header 2"),
        (f"Rate,1000\n{ROWS}", "2", "--rows 2:"),
        (f"t,v\n1,2.5\nt,v\n{ROWS}", "v", "--header 3"),
    ],
)
def test_instruments_headers_and_footers(command, text, name, flags):
    Path("in.csv").write_text(text)
    line = f"denoise in.csv -o out.csv --column {name} {QUICK}"
    assert not flags or flags in command(line).err
    assert command(f"{line} {flags}").code == 0
    before, after = text.split(ROWS)
    found = Path("out.csv").read_text()
    assert found.startswith(before) and found.endswith(after) and len(found) == len(text)
    assert not set(ROWS.split()) & set(found.split())


def test_a_timestamp_between_spaces_is_one_cell_and_one_row_is_a_signal(command):
    stamps = "".join(f"2024-03-01 10:{row.replace(',', ':00 ')} 7.5\n" for row in ROWS.split())
    Path("log.txt").write_text(f"Time Temp Humidity\n{stamps}")
    assert re.search(r"columns +2 ", command(f"denoise log.txt -o o.txt --column Temp {QUICK}").out)
    signal = np.random.default_rng(0).normal(size=32)
    np.savetxt("row.csv", signal[None], delimiter=",")
    assert command(f"denoise row.csv -o o.csv {QUICK}").code == 0
    expected = jmsf.denoise(signal, 10, level=1, shifts=1)
    np.testing.assert_allclose(np.loadtxt("o.csv", delimiter=","), expected, atol=1e-14)


def test_a_column_is_not_guessed(command):
    Path("pct.csv").write_text("day,rate\n" + ROWS.replace("\n", "%\n"))
    assert "Set --column" in command("denoise pct.csv -o o.csv").err
    assert "without the unit '%'" in command("denoise pct.csv -o o.csv --column rate").err
    Path("pandas.csv").write_text("0,1\n" + ROWS.replace(",", ".5,"))
    assert "heading of another" in command("denoise pandas.csv -o o.csv --column 1 --header 1").err


def test_a_code_page_is_named_by_its_flag(command):
    Path("in.csv").write_bytes(f"время,ток\n{ROWS}".encode("cp1251"))
    line = f"denoise in.csv -o out.csv --column ток {QUICK}"
    assert "--encoding" in command(line).err
    assert "not the name of a text encoding" in command(f"{line} --encoding rot13").err
    assert command(f"{line} --encoding cp1251").code == 0
    assert Path("out.csv").read_text("cp1251").startswith("время,ток\n0,")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",0\n0,5.0\n1,2.0\n2,0.3\n", {}),
        ("0\n5.0\n2.0\n0.3\n", {"header": 1}),
        ('"V1"\n"1" 5\n"2" 2\n"3" 0.3\n', {}),
        ("5\n2\n0.3\nend\n", {"rows": ":3"}),
        ("P =\n\nans(:,:,1) = 5\nans(:,:,2) = 2\nans(:,:,3) = 0.3\n", {}),
    ],
)
def test_the_library_takes_the_same_options(tmp_path, text, options):
    (path := tmp_path / "P.txt").write_text(text)
    for name, value in options.items():
        with pytest.raises(ValueError, match=f"{name}={value!r}"):
            jmsf.io.load(path)
    assert jmsf.io.load(path, **options).ravel().tolist() == [5, 2, 0.3]
