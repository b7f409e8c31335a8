"""Whether product filters have a factor at all, which a truncated solver does not find out.

If the whole Toeplitz matrix has a Cholesky factor once its diagonal is raised by the noise, `P` is
semidefinite. Doubling shows that for a batch at once. Only the rest are examined one by one.
"""

import jax
import numpy as np
from jax import Array

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values, as_values, from_cpu
from jmsf.factorization.bauer.solver import lifted
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import examine, is_negative
from jmsf.factorization.scaling import Scaled
from jmsf.factorization.solvers.doubling import Doubling, double
from jmsf.polynomial import circle
from jmsf.runtime.chunks import map_chunks_anywhere
from jmsf.runtime.compilation import compiled

_WIDEST_DOUBLED = 256  # past this degree x channels, examining a problem is the lesser work


def may_be_indefinite(P: Values, among: Values, noise: Noise) -> Values:
    """For a flat batch: which of the problems that are marked could not be shown semidefinite."""
    _, taps, r, _ = P.shape
    if (taps - 1) * r > _WIDEST_DOUBLED or (isinstance(among, np.ndarray) and not among.any()):
        return among
    return from_cpu(_breaks_down(P, among, noise.limit / 2))


def find_indefinite(P: np.ndarray, among: np.ndarray, noise: Noise) -> np.ndarray:
    """Which of the problems that are marked are indefinite for certain. This runs on the host."""
    places, found = np.flatnonzero(among), np.zeros(len(P), bool)
    if len(places):
        with jax.enable_x64(True):  # single precision is too coarse for a degenerate problem
            exact = P[places].astype(np.result_type(P, float))
            suspects = may_be_indefinite(as_values(exact), as_values(among[places]), noise)
            places = places[np.asarray(suspects)]
    found[places] = [negative_dip(P[place], noise) is not None for place in places]
    return found


def negative_dip(P: np.ndarray, noise: Noise) -> circle.Dip | None:
    """The lowest point of one product filter, if that is negative beyond its noise."""
    scaled, _, dip, noise = examine(P.astype(np.result_type(P, float)), noise)
    return dip if is_negative(scaled, dip.value, noise) else None


@compiled(work=lambda P, *_: Doubling().work(*P.shape[:3]))
def _breaks_down(P: Values, among: Values, lift: float) -> Array:
    def of_chunk(chunk: Array) -> Array:
        evidence = double(Scaled.of(linalg.from_polynomials(chunk)).P).evidence
        # The sensitivity comes from the last block to be factorized, and is NaN if that fails.
        return ~(evidence.converged & (evidence.sensitivity > 0))

    _, taps, r, _ = P.shape
    raised = lifted(P, namespace(P).asarray(lift, P.real.dtype))
    return map_chunks_anywhere(
        of_chunk, *Doubling().sizes(taps, r), raised, like=among, where=among
    )
