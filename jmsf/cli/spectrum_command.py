"""`jmsf spectrum`."""

from typing import Annotated

import jax
import numpy as np
import typer

import jmsf
from jmsf.cli import options, report
from jmsf.cli.tally import Tally
from jmsf.io.containers import NAMED_SUFFIXES
from jmsf.io.polynomials import load_noting
from jmsf.io.text.hints import TextOptions
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.shapes import with_blocks
from jmsf.spectra.failures import describe_spectrum_failure

_MEANINGS = {
    "error": "an estimate, relative to the largest entry of T and of the covariance",
    "residual": "how far T Cov T^H is from S, relative to its largest entry",
    "steps": "of Wilson's iteration",
}


def spectrum(
    file: options.Input,
    output: options.OptionalOutput = None,
    n_fft: Annotated[int | None, typer.Option(help="The FFT length, if S is one-sided.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="The largest error to accept.")] = None,
    variable: options.Variable = None,
    decimal: options.Decimal = None,
    keep_going: options.KeepGoing = False,
    force: options.Force = False,
    as_json: options.AsJson = False,
    header: options.Header = None,
    rows: options.Rows = None,
    encoding: options.Encoding = None,
) -> None:
    """Factorize a sampled spectrum as S = T Cov T^H.

    FILE holds S on NumPy's fft grid, or with --n-fft on its rfft grid. The output (.npz, .json or
    .mat) holds the transfer function T and the covariance.

    \b
    Examples:
      jmsf spectrum S.npy -o model.npz
      jmsf spectrum S.mat --variable S --n-fft 512 -o model.mat
    """
    options.check_output(output, NAMED_SUFFIXES, file)
    S, passed_over = load_noting(file, variable, TextOptions.of(decimal, header, rows, encoding))
    solution = jmsf.factorize_spectrum(S, n_fft, tolerance=tolerance, throw=False)
    solution = jax.tree.map(np.array, solution)
    tally, failed = Tally(solution.status.shape), np.asarray(~solution.ok)
    tally.add(solution, failed)
    cause = None
    if failed.any():
        at, blocks = np.unravel_index(failed.argmax(), failed.shape), with_blocks(S, "S")
        grid = Grid.of(blocks, n_fft)
        cause = describe_spectrum_failure(blocks[at], solution.status[at], solution.error[at], grid)
    if cause and not (keep_going and tally.batch):
        raise tally.failure(cause, written=False)
    if output:
        solution.transfer[failed], solution.covariance[failed] = np.nan, np.nan
        jmsf.io.save(output, solution, overwrite=force)
    summary = {
        "passed_over": passed_over or None,
        **tally.summary(),
        "output": output and str(output),
    }
    if as_json:
        report.print_json(summary, **{} if tally.batch else {"covariance": solution.covariance})
    else:
        answer = tally.outcome("the transfer function and the covariance", output)
        if not tally.batch:
            digits = report.with_all_digits(solution.covariance)
            answer = f"The covariance of what the past does not predict:\n{digits}\n{answer}"
        report.print_text(answer, summary, tally.meanings(_MEANINGS))
    if cause:
        raise tally.failure(cause, written=output is not None)
