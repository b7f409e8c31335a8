"""The half-band product filters that share a chain of zeros at -1, as a family to design in.

Sum rules need such a chain. Let the columns of `G(z)` span the vector polynomials that have it.
Then `P = G Q G*` has it too, and is semidefinite if the symmetric matrix `Q` is. To be half-band is
linear in `Q`, so the family is affine and its semidefinite part convex. Its start is the `Q` with
the largest determinant, which is far from every boundary.
"""

import math

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.analysis.moments import approximation_order
from jmsf.backends.dispatch import in_default_precision, matmul
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.core.arguments import as_array, as_count
from jmsf.core.limits import MAX_DESIGN_ORDER, check_size
from jmsf.design.frozen import Frozen
from jmsf.factorization.solvers.auto import AUTO
from jmsf.factorization.solvers.interface import Router
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.polynomial.products import product_of
from jmsf.polynomial.sum_rules import conditions_at_pi, sum_rules_of
from jmsf.runtime.compilation import in_numpy
from jmsf.runtime.fronts import like_its_owner, to_jax

_MOST_ROWS = 192  # taps x r; the Gram matrices of all the coefficients then take about 100 MB
_MOST_STEPS = 200
_DEPENDENT = 1e-11  # a direction of P that is this much weaker than the others is rounding


class HalfBand(eqx.Module):
    """The half-band product filters of one length that keep a bank's zeros at -1.

    `family(parameters)` is `P`, of shape (..., taps, r, r). It is affine in the parameters, and a
    step of length one in them changes its coefficients by as much.

    For r = 1 every factor has the sum rules. For r > 1 the first follows once the postfactor is
    right, and for the others the zeros are only necessary.

    Args:
        bank: It gives r, and the vectors of the zeros, so it must have these sum rules itself.
        taps: The length of `P` and of its factor, which is even. By default it is the bank's.
        sum_rules: How many to keep the zeros of.

    Attributes:
        start: The parameters of a member that is definite, apart from those zeros.
        solver: The one that factorizes the members, and gives their derivatives.

    Example:
        >>> family = jmsf.design.HalfBand("db2", taps=8, sum_rules=2)
        >>> H = jmsf.factorize(family(family.start), family.solver).factor
        >>> family.start.shape, jmsf.analysis.approximation_order(jmsf.complete(H))
        ((2,), 2)
    """

    start: Float[Array, " parameters"]
    solver: Router = eqx.field(static=True)
    _centre: Frozen = eqx.field(static=True)
    _directions: Frozen = eqx.field(static=True)

    def __init__(self, bank: BankLike, taps: int | None = None, sum_rules: int = 0):
        rules = as_count(sum_rules, "sum_rules", 0, MAX_DESIGN_ORDER)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            given = catalog.one_bank(bank, "HalfBand")
            if rules and (own := approximation_order(given)) < rules:
                raise ValueError(f"The bank has {own} sum rules, so its zeros cannot give {rules}.")
        taps = given.taps + given.taps % 2 if taps is None else as_count(taps, "taps", 2)
        if taps % 2:
            raise ValueError(f"A half-band filter's last lag is odd, so taps is even, not {taps}.")
        check_size("taps x r", taps * given.r, _MOST_ROWS)
        centre, directions = in_numpy(_affine_set)(np.asarray(given.lowpass, float), taps, rules)
        self._centre, self._directions = Frozen.of(centre), Frozen.of(directions)
        self.start = to_jax(in_default_precision(np.zeros(len(directions))))
        self.solver = Structured([(math.pi, rules)]) if rules else AUTO

    @like_its_owner
    def __call__(self, parameters: ArrayLike) -> Array:
        x, shape = as_array(parameters, "parameters"), self._centre.shape
        if x.shape[-1:] != (count := self._directions.shape[:1]):
            raise ValueError(f"parameters has shape {x.shape}, not (..., {count[0]}).")
        change = matmul(x, self._directions.values(x.dtype))
        return self._centre.values(x.dtype) + change.reshape(*x.shape[:-1], *shape)

    def __repr__(self) -> str:
        (taps, r, _), count = self._centre.shape, self._directions.shape[0]
        return f"HalfBand: {taps} taps, r = {r}, {count} parameters"


def _affine_set(lowpass: np.ndarray, taps: int, rules: int) -> tuple[np.ndarray, np.ndarray]:
    """The start's `P`, and orthonormal directions in its flattened coefficients."""
    r = lowpass.shape[-1]
    G: np.ndarray = np.eye(taps * r)
    if rules:
        y = sum_rules_of(lowpass, rules)[0]
        G = scipy.linalg.null_space(conditions_at_pi(y, taps)) if rules < len(G) else G[:, :0]
    G = G.reshape(taps, r, -1)
    # Coefficient (k, a, b) of P is the inner product of Q with entry [k, a, b] of this.
    grams = np.stack([np.einsum("jap,jbq->abpq", G[: taps - k], G[k:]) for k in range(taps)])
    grams = (grams + grams.mT) / 2
    wanted = np.eye(taps * r, r).reshape(taps, r, r)
    even = grams[::2].reshape(taps // 2 * r * r, -1)
    left, sizes, fixed = np.linalg.svd(even, full_matrices=False)
    fixed = fixed[: (rank := (sizes > _DEPENDENT).sum())]
    values = wanted[::2].ravel() @ left[:, :rank] / sizes[:rank]
    Q = _analytic_centre(fixed.reshape(rank, *grams.shape[-2:]), values) if rank else None
    if Q is None or abs(even @ Q.ravel() - wanted[::2].ravel()).max() > _DEPENDENT:
        raise ValueError(
            f"No half-band filter of {taps} taps was found that has the zeros of {rules} sum rules "
            "and is definite elsewhere. Allow more taps, or ask for fewer rules."
        )
    odd = grams[1::2].reshape(len(even), -1)
    moves, sizes, _ = np.linalg.svd(odd - odd @ fixed.T @ fixed, full_matrices=False)
    directions = np.zeros((count := (sizes > _DEPENDENT).sum(), taps, r, r))
    directions[:, 1::2] = moves[:, :count].T.reshape(count, taps // 2, r, r)
    wanted[1::2] = (odd @ Q.ravel()).reshape(-1, r, r) if rules else _leaning(lowpass, taps)
    return wanted, directions.reshape(count, wanted.size)


def _leaning(lowpass: np.ndarray, taps: int) -> np.ndarray:
    """The odd lags of the bank's own product filter, so small that `P` stays above `I / 2`.

    Without zeros the centre is `P = I`, which is neither lowpass nor highpass. A loss such as the
    coding gain has no slope there.
    """
    P = np.pad(product_of(lowpass), ((0, taps), (0, 0), (0, 0)))[1:taps:2]
    return P / max(4 * np.linalg.norm(P, 2, axis=(1, 2)).sum(), 1)


def _analytic_centre(A: np.ndarray, b: np.ndarray) -> np.ndarray | None:
    """The `Q` of the largest determinant with `<A_i, Q> = b_i`, for orthonormal `A_i`.

    It is `(sum_i w_i A_i)^-1` for the `w` that minimizes `b . w - log det sum_i w_i A_i`. Newton's
    method finds that, damped as for any self-concordant function. The identity is such a sum.
    """
    weights = A.trace(axis1=1, axis2=2)
    for _ in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(np.tensordot(weights, A, 1))
        if not values[0] > _DEPENDENT * values[-1]:
            break
        root = vectors / np.sqrt(values)
        whitened, Q = (root.T @ A @ root).reshape(len(A), -1), root @ root.T
        miss = b - np.tensordot(A, Q, 2)
        inverse = np.linalg.inv(np.linalg.qr(whitened.T, mode="r"))
        step = inverse @ (miss @ inverse)
        if (decrement := np.linalg.norm(miss @ inverse)) < 1e-3:
            # The whole step, to first order, meets the constraints and keeps Q definite.
            Q = Q + root @ (step @ whitened).reshape(Q.shape) @ root.T
            return Q + np.tensordot(b - np.tensordot(A, Q, 2), A, 1)
        weights = weights - step / (1 + decrement)
    return None
