"""Tables are edited in place: only the chosen cells change."""

import random

import numpy as np
import pytest

from jmsf.io.text.columns import read_columns
from jmsf.io.text.editing import edited
from jmsf.io.text.encoding import read_text
from jmsf.io.text.hints import TextOptions
from jmsf.io.text.table import Table

NOTES = [
    "",
    "ok",
    " =1+1",
    "Москва",
    "#7",
    "50% done",
    "a;b",
    "a,b",
    'say "hi"',
    "two\nlines",
    "x007",
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1251", "shift_jis"]


def generate(seed):
    """A table's bytes with given values and with their doubles, and the chosen headings."""
    rng = random.Random(seed)
    delimiter, ending = rng.choice(",;\t|"), rng.choice(["\n", "\r\n", "\r"])
    decimal = rng.choice(".,") if delimiter != "," else "."
    kinds = ["value", *rng.choices(["value", "note", "empty", "count"], k=rng.randint(1, 4))]
    rng.shuffle(kinds)
    names = [f"{kind}_{chr(97 + i)}" for i, kind in enumerate(kinds)]
    chosen = [name for name in names if name.startswith("value")][:2]
    always, padding = rng.random() < 0.3, rng.choice(["", " "])

    def written(text):
        if always or any(mark in text for mark in (delimiter, '"', "\n")):
            return '"' + text.replace('"', '""') + '"'
        return padding + text

    before, after = ([delimiter.join(map(written, names))] for _ in range(2))
    for row in range(rng.randint(3, 30)):
        value = rng.randint(-999, 999) / 4
        others = {"note": rng.choice(NOTES), "empty": "", "count": str(row)}
        for lines, scale in (before, 1), (after, 2):
            cells = [
                others.get(kind, f"{value * scale ** (name in chosen):.2f}".replace(".", decimal))
                for kind, name in zip(kinds, names, strict=True)
            ]
            lines.append(delimiter.join(map(written, cells)))
        if rng.random() < 0.1:
            extra = rng.choice(["", "# a remark, with a comma"])
            before, after = [*before, extra], [*after, extra]
    last, encoding = rng.choice(["", ending]), rng.choice(ENCODINGS)
    return *((ending.join(lines) + last).encode(encoding) for lines in (before, after)), chosen


def doubled(tmp_path, content, names):
    (tmp_path / "in.csv").write_bytes(content)
    text, encoding = read_text(tmp_path / "in.csv")
    table = Table.parse(text, TextOptions())
    columns = read_columns(table, [table.find_column(name) for name in names])
    rows = edited(table, columns, 2 * columns.values, table.layout.delimiter)
    return encoding.encode(encoding.mark + "".join(rows))


def test_generated_tables_change_only_in_the_chosen_cells(tmp_path):
    for seed in range(500):
        before, after, names = generate(seed)
        assert doubled(tmp_path, before, names) == after, seed


@pytest.mark.parametrize(
    "template",
    [
        "flag,t,v\n,0,{}\n,1,{}\n,2,{}\n",
        "Time (s)  V (mV)  Current (A)\n0  {}  9.5\n1   {}  8.5 # odd\n2\t{}  7.5\n",
        "# t,v\n0,{}\n1,{}\n2,{}\n",
        "t,v\n-,mV\n0,{}\n1,{}\n2,{}",
        "Device,Scope 3\nRate,1000\n\nt,v\n0,{}\n1,{}\n2,{}\nEnd of report\n",
        "id,v\nA0,{}\n#1,{}\n# a remark\nA2,{}\n",
        "id,v\n#1,{}\n#2,{}\n#3,{}\n",
        "t,v,note\n0,{}\n1,{},a; b\n2,{}\n",
        'day,v,note\n2024-01-01,{},"a\n1,2,b"\n2024-01-02,{},\n2024-01-03,{},c\nTotal,99,\n',
        "day,v\nMon,{}\nTue,{}\nWed,{}\nGesamt,4.25\n",
        "v\n{}\n{}\n{}\n",
    ],
)
def test_tables_as_instruments_and_people_write_them(tmp_path, template):
    before, after = template.format(0.5, 1.25, 2.5), template.format("1.00", "2.50", "5.00")
    assert doubled(tmp_path, before.encode(), ["v"]).decode() == after


def test_the_header_settles_the_number_of_columns():
    table = Table.parse("time,counts\n0,001\n1,011\n2,2031\n", TextOptions())
    np.testing.assert_array_equal(read_columns(table, [1]).values[:, 0], [1, 11, 2031])
    table = Table.parse("volts\n12,5\n13,25\n", TextOptions())
    np.testing.assert_array_equal(read_columns(table, [0]).values[:, 0], [12.5, 13.25])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('v\n1.5\n""\n2.5\n3.5\n', "Line 3, column 1 has an empty cell"),
        ("t,v\n0,1.5\n1,NaN\n2,2.5\n", "Line 3, column 2 has 'NaN'"),
        ("day,site,v\n2024-01-01,lab,\n2024-01-02,lab,1.5\n2024-01-03,lab,2\n", "Line 2, column 3"),
        ("site,v\nlab,about 1.5\nlab,1.5\nlab,2\n", "Line 2, column 2"),
        ("id,v\nA,\nB,1.5\nC,2.5\n", "Line 2, column 2"),
        ("t,v\n0,1.5\nt,v\n1,2.5\n2,3\n", "Line 3"),
        ("t,v\n0,1.5\n#1,2.5\n2,3\n", "Line 3, column 1 has '#1'"),
        ("t,v\n0,1,5\n1,2,5\n2,3,5\n", "3 cells, but the header"),
        ("t,v\n0,1.5\n1,2,5\n2,3.5\n3,1\n", "Line 3 has 3 cells"),
        ("t v w\n0 1.5 2\n1 2.5\n2 3.5 4\n3 1 1\n", "Line 3 has 2 cells"),
        ('t,v,n\n0,1.5,"open\n1,2.5,a\n2,3.5,b\n', "Line 2 opens a quote"),
    ],
)
def test_a_row_that_could_be_data_is_an_error(text, cause):
    with pytest.raises(ValueError, match=cause):
        table = Table.parse(text, TextOptions())
        read_columns(table, [table.find_column("v")])
