"""Long scalar filters, beside `scipy.signal.minimum_phase` and a cepstrum in NumPy."""

import collections

import numpy as np
import scipy.fft
import scipy.signal

import jmsf
from experiments.benchmarks import harness, peers, workloads
from tests import known_filters

LENGTHS = [31, 127, 301, 1001]
SCIPY_GRIDS = [2**16, 2**20]


def residual(P: np.ndarray, h: np.ndarray) -> float:
    h = np.asarray(h)
    return np.abs(scipy.signal.correlate(h, h)[len(h) - 1 :] - P).max() / P[0]


def one_filter(h: np.ndarray) -> list[float]:
    P = scipy.signal.correlate(h, h, method="direct")[len(h) - 1 :]
    seconds, minimal = harness.timed(lambda: jmsf.minimum_phase(h))
    before, after = (np.abs(np.fft.rfft(g, 2**16)) for g in (h, minimal))
    theirs = min(
        residual(P, scipy.signal.minimum_phase(h, half=False, n_fft=n)) for n in SCIPY_GRIDS
    )
    solving, solution = harness.timed(lambda: jmsf.factorize(P, throw=False))
    change = np.abs(after - before).max() / before.max()
    figures = [seconds, change, residual(P, minimal), theirs, solving, residual(P, solution.factor)]
    return [*figures, bool(solution.ok)]


def fir_row(taps: int) -> list[object]:
    """The worst of each figure, but SciPy's best. The times include compiling."""
    found = {name: one_filter(h) for name, h in workloads.fir_filters(taps).items()}
    figures = np.array(list(found.values()))
    worst = [*figures[:, :3].max(axis=0), figures[:, 3].min(), *figures[:, 4:6].max(axis=0)]
    hamming = all(row[-1] for name, row in found.items() if "Hamming" in name)
    return [
        taps,
        *worst,
        f"{int(figures[:, -1].sum())} of {len(found)}",
        "yes" if hamming else "no",
    ]


def room_row(taps: int) -> list[object]:
    h = workloads.room_response(taps)
    P = np.correlate(h, h, "full")[taps - 1 :]
    seconds, solution = harness.timed(lambda: jmsf.factorize(P))
    theirs = residual(P, peers.cepstrum(P, 2**22))
    return [taps, seconds, residual(P, solution.factor), solution.error, theirs]


def complementary_row(degree: int) -> list[object]:
    P = workloads.complementary(degree)
    first_call, solution = harness.timed(lambda: jmsf.factorize(P))
    megabytes = harness.peak_megabytes()
    grids = (2 * scipy.fft.next_fast_len(k * degree // 2 + 1, real=True) for k in range(2, 17))
    n_fft = next(n for n in grids if residual(P, peers.cepstrum(P, n)) < 1e-14)
    ours, theirs = harness.race(lambda: jmsf.factorize(P), lambda: peers.cepstrum(P, n_fft))
    times = [1e3 * ours, 1e3 * theirs, n_fft, theirs / ours]
    return [degree, *times, residual(P, solution.factor), megabytes, first_call - ours]


def jensen_rows() -> list[list[object]]:
    """The miss in `log g[0]`, from a closed form or from a mean in extended precision."""
    found = collections.defaultdict(list)
    for kind, h, true in map(known_filters.sample, range(520)):
        try:
            g = np.asarray(jmsf.minimum_phase(h), float)
        except jmsf.FactorizationError:
            found[kind].append([1, 0, 0, 0])
            continue
        magnitude = np.abs(np.fft.fft(h.astype(float), 4096))
        hidden = true is None and (magnitude < 1e-14 * magnitude.max()).mean() > 0.01
        right = np.log(true[0]) if true is not None else known_filters.mean_log_magnitude(h)
        miss = abs(np.log(g[0]) - right)
        found[kind].append([0, hidden, 0 if hidden else miss, miss if hidden else 0])
    return [
        [kind, len(rows), *np.sum(rows, 0)[:2].astype(int).tolist(), *np.max(rows, 0)[2:]]
        for kind, rows in found.items()
    ]


def main() -> None:
    harness.announce("Long scalar filters")
    for header, row, sizes in (
        (
            "taps | minimum_phase, s | magnitude change | residual | SciPy's | factorize, s | "
            "residual | ok | Hamming ok",
            fir_row,
            LENGTHS,
        ),
        ("taps | s | residual | estimate | the cepstrum's residual", room_row, [2048, 8785]),
        (
            "degree | jmsf, ms | cepstrum, ms | its grid | ratio | residual | MB | compiling, s",
            complementary_row,
            [10_000, 1_000_000],
        ),
    ):
        harness.print_table(header, [harness.in_fresh_process(row, n, cores=1) for n in sizes])
    header = "filters | tried | raised | partly below rounding | others' worst miss | theirs"
    harness.print_table(header, jensen_rows())


if __name__ == "__main__":
    main()
