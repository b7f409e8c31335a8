"""Regenerate the paper's tables and data figures: python -m experiments.paper [FOLDER]."""

import sys
from pathlib import Path

import jax
from matplotlib import pyplot

from experiments.paper import applications, convergence, filters, tables

TABLES = [
    tables.table_1,
    tables.table_2,
    tables.table_3,
    tables.table_4,
    tables.table_5,
    tables.table_6,
    tables.table_7,
]
FIGURES = [
    filters.figure_2,
    filters.figure_4,
    convergence.figure_5,
    convergence.figure_6,
    convergence.figure_7,
    filters.figure_8,
    applications.figure_9,
    applications.figure_10,
    applications.figure_11,
    applications.figure_12,
]


def main(folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    folder.mkdir(parents=True, exist_ok=True)
    report = ["# The paper, recomputed\n"]
    for table in TABLES:
        print(table.__name__, flush=True)
        report += [f"## {table.__doc__}\n", table()]
    for draw in FIGURES:
        print(draw.__name__, flush=True)
        figure, comparison = draw()
        figure.savefig(folder / f"{draw.__name__}.png", dpi=110)
        pyplot.close(figure)
        report += [f"## {draw.__doc__}\n", f"![]({draw.__name__}.png)\n", comparison]
    (folder / "report.md").write_text("\n".join(report), encoding="utf-8")
    print(f"Wrote {folder / 'report.md'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/paper"))
