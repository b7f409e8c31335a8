"""`factorize_spectrum` beside spectral_connectivity, on spectra of known VAR(2) processes."""

import functools

import numpy as np

import jmsf
from experiments.benchmarks import harness, peers, workloads
from tests.references import error, var_spectrum

FREQUENCIES = 512
ACCURACY = 1e-9


def spectra(batch: int, r: int) -> tuple[np.ndarray, np.ndarray]:
    # The inverse of a minimum-phase factor is a stable autoregression. Its poles are drawn in to
    # radius 0.72, since at 0.9 the peer misses the accuracy on some pairs at any tolerance.
    A = -workloads.factors(batch, r, 2)[:, 1:] * 0.8 ** np.arange(1, 3)[:, None, None]
    return var_spectrum(A, np.broadcast_to(np.eye(r) + 0.3, (batch, r, r)), FREQUENCIES)


def compare(batch: int, r: int) -> list[object]:
    S, true = spectra(batch, r)

    def peer(tolerance: float) -> np.ndarray:
        factor = peers.wilson_samples(S, tolerance)
        return factor @ np.linalg.inv(factor.mean(axis=1, keepdims=True))

    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10):  # the loosest that suffices
        if (their_error := error(peer(tolerance), true).max()) < ACCURACY:
            break
    first_call, solution = harness.timed(lambda: jmsf.factorize_spectrum(S))
    ours, theirs = harness.race(lambda: jmsf.factorize_spectrum(S), lambda: peer(tolerance))
    errors = error(solution.transfer, true).max(), their_error
    return [f"{batch} x {r}", 1e3 * ours, 1e3 * theirs, theirs / ours, *errors, first_call - ours]


def estimate(r: int) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum and the Fourier coefficients of 100 trials of white noise with some coupling."""
    x = np.random.default_rng(0).normal(size=(100, r, FREQUENCIES))
    x[:, 1:, 1:] += 0.4 * x[:, :-1, :-1].copy()
    coefficients = np.fft.fft(x).transpose(0, 2, 1)
    return np.einsum("tfa,tfb->fab", coefficients, coefficients.conj()) / len(x), coefficients


def all_pairs(r: int) -> list[object]:
    S, coefficients = estimate(r)
    first_call, _ = harness.timed(lambda: jmsf.granger(S))
    (ours,) = harness.race(lambda: jmsf.granger(S), budget=1, rounds=2)
    megabytes = harness.peak_megabytes()
    theirs, _ = harness.timed(lambda: peers.pairwise_granger(coefficients))
    return [r, ours, theirs, theirs / ours, megabytes, first_call - ours]


def conditional(r: int) -> list[object]:
    A = np.random.default_rng(0).normal(size=(2, r, r)) / (4 * r**0.5)
    S, _ = var_spectrum(A, np.eye(r), FREQUENCIES)
    seconds, _ = harness.timed(lambda: jmsf.granger(S, conditional=True))
    return [r, seconds, harness.peak_megabytes()]


def main() -> None:
    harness.announce(f"Spectra at {FREQUENCIES} frequencies")
    run = functools.partial(harness.in_fresh_process, cores=1)
    harness.print_table(
        "spectra x channels | jmsf, ms | spectral_connectivity, ms | ratio | our error | "
        "its error | compiling, s",
        [run(compare, 1000, 2), run(compare, 1, 16)],
    )
    harness.print_table(
        "all pairs of channels | jmsf, s | spectral_connectivity, s | ratio | MB | compiling, s",
        [run(all_pairs, 64)],
    )
    harness.print_table(
        "conditional, channels | s, with compiling | MB", [run(conditional, r) for r in (16, 64)]
    )


if __name__ == "__main__":
    main()
