"""`jmsf factorize`."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jmsf
from jmsf.backends.dispatch import adjoint
from jmsf.cli import flags, options, report
from jmsf.cli.flags import SolverName
from jmsf.cli.tally import Tally
from jmsf.core.arguments import as_array, precision_of
from jmsf.core.limits import check_size
from jmsf.core.messages import Message, option
from jmsf.core.progress import progress_bar
from jmsf.factorization.failures import describe_failure, find_failures
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.interface import Router
from jmsf.filters.nearest import distance
from jmsf.io import containers
from jmsf.io.containers import SUFFIXES, format_of, map_npy
from jmsf.io.files import reading, refuse_existing
from jmsf.io.polynomials import check_stored_degree, load_noting, one_sided
from jmsf.io.text.encoding import is_text
from jmsf.io.text.hints import TextOptions
from jmsf.polynomial.shapes import is_two_sided, with_blocks
from jmsf.runtime.executors import executor_for

_CHUNK_ENTRIES = 2**19  # 4 MB, which keeps a streamed run's memory small
_PANDAS = Message(
    " If its first 0 is the heading that pandas writes, give ", option("header", 1), "."
)
_MEANINGS = {
    "error": "an estimate, relative to the largest coefficient of H",
    "worst_error": "the same, if zeros that seem to be on the circle are not",
    "residual": "how far H H* is from P, relative to its largest coefficient",
    "zeros_on_circle": "of det H, each counted as often as it occurs",
    "steps": "of the solver",
    "degree": "the highest power of z in P",
    "channels": "the size of its matrices",
    "rank": "how many of the channels are independent",
    "two_sided_input": "the file holds P_-n ... P_n, and its second half was used",
    "relative_distance_moved": "from the input to the nearest P that has a factor",
}


class _Source(NamedTuple):
    shape: tuple[int, ...]  # of the result
    two_sided: bool
    read: Callable[[int, int], np.ndarray]  # some problems of the flattened batch
    passed_over: dict[str, str] | None = None


def factorize(asked: flags.Factorize) -> None:
    options.check_output(asked.output, SUFFIXES, asked.file)
    method = _solver(asked.solver, asked.size)
    source = _open(asked.file, asked.variable, options.for_text(asked))
    taps, r, _ = with_blocks(np.broadcast_to(0, source.shape), "P").shape[-3:]
    tally = Tally(source.shape[:-3])
    causes: list[str] = []
    count, per_chunk = math.prod(tally.batch), max(_CHUNK_ENTRIES // (taps * r * r), 1)
    if count == 0:
        raise ValueError(f"{asked.file} holds no problems.")
    if asked.output and count > per_chunk and not asked.force:
        refuse_existing(asked.output)

    # The library sees one chunk at a time, but the whole file decides whether compiling pays.
    @executor_for((method or jmsf.Auto()).work(count, taps, r))
    def solve(P: np.ndarray) -> Any:
        return jax.tree.map(np.array, jmsf.factorize(P, method, asked.noise, throw=False))

    def chunks() -> Iterator[jmsf.Solution]:
        with progress_bar(count, shown=count > per_chunk) as advance:
            for start in range(0, count, per_chunk):
                stored = source.read(start, start + per_chunk)
                stored = adjoint(stored) if asked.autocovariance else stored
                P = np.asarray(as_array(stored, "P"))
                if asked.nearest:
                    P = _moved_to_nearest(P, tally)
                given = P if asked.nearest else stored  # whose dtype sets the default noise
                solution, uncertainty = solve(given), Noise.of(asked.noise, precision_of(given, P))
                failed = find_failures(solution, P, uncertainty)
                if asked.approximate:
                    failed &= (solution.status != jmsf.Status.UNRESOLVED) | ~(solution.error <= 1)
                if failed.any() and not causes:
                    at = failed.argmax()
                    cause = describe_failure(
                        P[at], solution.status[at], solution.error[at], uncertainty
                    )
                    is_headed = len(source.shape) == 1 and not P[at, 0].any()
                    causes.append(
                        Message(cause, _PANDAS if is_headed and is_text(asked.file) else "")
                    )
                solution.factor[failed] = np.nan
                tally.add(solution, failed)
                yield solution
                advance(tally.problems, f"{tally.failures} failed")
        if causes and not (asked.keep_going and tally.batch):
            if asked.as_json:
                report.print_json(summary(None))
            raise tally.failure(causes[0], written=False)

    def summary(written: Path | None) -> dict[str, Any]:
        shape = {"degree": taps - 1, "channels": r, "two_sided_input": source.two_sided}
        figures = {**shape, "passed_over": source.passed_over, **tally.summary()}
        return figures | {"output": written and str(written)}

    factor = _write(chunks(), source.shape, asked.output, asked.force)
    if asked.as_json:
        report.print_json(summary(asked.output), **{} if factor is None else {"factor": factor})
    else:
        answer = tally.outcome("the factors" if tally.batch else "the factor", asked.output)
        if factor is not None:
            answer = f"The coefficients of H, from z^0 to z^-{taps - 1}:\n"
            answer += report.with_all_digits(factor)
        figures = summary(asked.output) | {"two_sided_input": source.two_sided or None}
        report.print_text(answer, figures, tally.meanings(_MEANINGS))
    if causes:
        raise tally.failure(causes[0], written=asked.output is not None)


def _moved_to_nearest(Q: np.ndarray, tally: Tally) -> np.ndarray:
    """Problems that are not finite stay as they are, to be reported with the other failures."""
    P, finite = Q.copy(), np.isfinite(Q).all(axis=(1, 2, 3))
    P[finite] = jmsf.nearest_product_filter(Q[finite])
    tally.note_worst("relative_distance_moved", distance(P[finite], Q[finite]).max(initial=0))
    return P


def _solver(name: SolverName, size: int | None) -> Router | None:
    if name == SolverName.bauer and size is None:
        raise ValueError("Bauer's method needs --size.")
    if size is None:
        known = {"doubling": jmsf.Doubling(), "schur": jmsf.Schur(), "wilson": jmsf.Wilson()}
        return known.get(name)
    if name not in (SolverName.auto, SolverName.bauer):
        raise ValueError(f"--size belongs to Bauer's method, not to {name}.")
    return jmsf.Bauer(size)


def _open(file: Path, variable: str | None, text: TextOptions) -> _Source:
    if variable is None and format_of(file) == ".npy":
        with reading(file):
            shape = map_npy(file).shape
        if len(shape) > 3 and math.prod(shape) > _CHUNK_ENTRIES:
            return _open_stream(file, shape)
    given, passed_over = load_noting(file, variable, text, check_stored_degree)
    P = one_sided(given)
    flat = with_blocks(P, "P").reshape(-1, *with_blocks(P, "P").shape[-3:])
    return _Source(
        P.shape, P.shape != given.shape, lambda start, stop: flat[start:stop], passed_over or None
    )


def _open_stream(file: Path, shape: tuple[int, ...]) -> _Source:
    check_size("the number of entries of one problem", math.prod(shape[-3:]))
    check_stored_degree(shape)
    taps = one_sided(containers.read_problems(file, 0, 1)).shape[-3]

    def read(start: int, stop: int) -> np.ndarray:
        problems = containers.read_problems(file, start, stop)
        if taps < shape[-3] and not is_two_sided(problems):
            raise ValueError(f"{file} starts with two-sided coefficients, but not all of it is.")
        return problems[:, -taps:]

    return _Source((*shape[:-3], taps, *shape[-2:]), taps < shape[-3], read)


def _write(
    chunks: Iterator[Any], shape: tuple[int, ...], output: Path | None, force: bool
) -> np.ndarray | None:
    """Consume the chunks. Without an output, a single factor is returned for printing."""
    if output is None:
        factors = [chunk.factor.reshape(shape) for chunk in chunks if len(shape) <= 3]
        return factors[0] if factors else None
    if output.suffix.lower() == ".npy":
        first = next(chunks).factor
        with containers.appending(output, shape, first.dtype, force) as append:
            append(first)
            for chunk in chunks:
                append(chunk.factor)
        return None
    check_size("the number of entries of an output that is not a .npy", math.prod(shape))
    flat = jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)
    whole = jax.tree.map(lambda leaf: leaf.reshape(shape if leaf.ndim > 1 else shape[:-3]), flat)
    jmsf.io.save(output, whole, overwrite=force)
    return None
