"""Reading a recording of about 6 MB, with every check of `jmsf granger`, beside `np.loadtxt`."""

import functools
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks import harness
from jmsf.cli.flags import Granger
from jmsf.cli.recordings import read_recording

BYTES = 6_000_000


def compare(path: Path, channels: int, form: str, first: str) -> list[float]:
    """`first` is the form of a leading column of text, which `np.loadtxt` is told to skip."""
    values = np.random.default_rng(0).normal(size=(BYTES // len(form % 0.5) // channels, channels))
    times = (np.datetime64("2020-01-01T00:00:00") + np.arange(len(values))).tolist()
    rows = (
        time.strftime(first) + ",".join(form % value for value in row)
        for time, row in zip(times, values.tolist(), strict=True)
    )
    header = "when," * bool(first) + ",".join(f"c{index}" for index in range(channels))
    path.write_text("\n".join([header, *rows])[:BYTES].rpartition("\n")[0])
    columns = range(bool(first), bool(first) + channels)
    ours, peer = harness.race(
        functools.partial(read_recording, Granger(file=path)),
        lambda: np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns, quotechar='"'),
    )
    return [1e3 * ours, ours / peer]


def main() -> None:
    harness.announce("Reading a table")
    tables = {
        "8 channels": (8, "%.6f", ""),
        "2 channels of few digits": (2, "%.3f", ""),
        "8 quoted channels": (8, '"%.6f"', ""),
        "8 channels and ISO dates": (8, "%.6f", "%Y-%m-%d %H:%M:%S,"),
        "8 channels and other dates": (8, "%.6f", "%d.%m.%Y %H:%M:%S,"),
    }
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [name, *harness.in_fresh_process(compare, Path(folder, "in.csv"), *table, cores=1)]
            for name, table in tables.items()
        ]
    harness.print_table("table | jmsf, ms | times np.loadtxt's", rows)


if __name__ == "__main__":
    main()
