"""`jmsf spectrum`."""

import jax
import numpy as np

import jmsf
from jmsf.cli import flags, options, report
from jmsf.cli.tally import Tally
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.polynomials import load_noting
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import with_blocks
from jmsf.spectra.failures import describe_spectrum_failure

_MEANINGS = {
    "error": "an estimate, relative to the largest entry of T and of the covariance",
    "residual": "how far T Cov T^H is from S, relative to its largest entry",
    "steps": "of Wilson's iteration",
}


def spectrum(asked: flags.Spectrum) -> None:
    options.check_output(asked.output, NAMED_SUFFIXES, asked.file)
    S, passed_over = load_noting(asked.file, asked.variable, options.for_text(asked))
    solution = jmsf.factorize_spectrum(S, asked.n_fft, tolerance=asked.tolerance, throw=False)
    solution = jax.tree.map(np.array, solution)
    tally, failed = Tally(solution.status.shape), np.asarray(~solution.ok)
    tally.add(solution, failed)
    cause = None
    if failed.any():
        at, blocks = np.unravel_index(failed.argmax(), failed.shape), with_blocks(S, "S")
        grid = Grid.of(blocks, asked.n_fft)
        cause = describe_spectrum_failure(blocks[at], solution.status[at], solution.error[at], grid)
    if cause and not (asked.keep_going and tally.batch):
        raise tally.failure(cause, written=False)
    if asked.output:
        solution.transfer[failed], solution.covariance[failed] = np.nan, np.nan
        jmsf.io.save(asked.output, solution, overwrite=asked.force)
    summary = {
        "passed_over": passed_over or None,
        **tally.summary(),
        "output": asked.output and str(asked.output),
    }
    if asked.as_json:
        report.print_json(summary, **{} if tally.batch else {"covariance": solution.covariance})
    else:
        answer = tally.outcome("the transfer function and the covariance", asked.output)
        if not tally.batch:
            digits = report.with_all_digits(solution.covariance)
            answer = f"The covariance of what the past does not predict:\n{digits}\n{answer}"
        report.print_text(answer, summary, tally.meanings(_MEANINGS))
    if cause:
        raise tally.failure(cause, written=asked.output is not None)
