"""Optimize a whole orthogonal bank over a paraunitary lattice.

The polyphase matrix is `U V_1(z) V_2(z) ...`, with `U` orthogonal and `V = I - Q + Q z^-1` for a
projector `Q`. The parameters rotate `U` and each `Q` away from where the given bank has them, so
every iterate reconstructs perfectly. A constraint restricts the rotations to those that keep it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float

from jmsf.analysis import orthogonality_defect
from jmsf.arrays import as_count, matmul
from jmsf.banks import catalog, polyphase
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, rotation_between
from jmsf.banks.symmetry import find_mirror
from jmsf.design.descent import count_starts, minimize
from jmsf.limits import check_size

_LARGEST_DEFECT = 0.02  # admits approximate SA4, which is orthogonalized first
_WIDEST_START = 0.4  # in radians; from further away, starts end in poor local minima
_MOST_TAPS = 256


class BankDesign(eqx.Module):
    """The best start's `bank`, its `loss`, and the `history` of the loss at each step."""

    bank: FilterBank
    loss: Float[Array, ""]
    history: Float[Array, " steps"]


class _Lattice(NamedTuple):
    constant: np.ndarray
    projectors: np.ndarray
    mirror: np.ndarray  # rotations commute with this
    fixed: np.ndarray  # and the constant's rotation leaves this vector alone

    def filters(self, parameters: Array) -> Array:
        """The lowpass filter over the highpass filter."""
        constant, projectors, mirror, fixed = (jnp.asarray(a, parameters.dtype) for a in self)
        identity = jnp.eye(len(constant), dtype=parameters.dtype)
        skew = (parameters - parameters.mT) / 2
        skew = (skew + matmul(mirror, matmul(skew, mirror))) / 2
        free = identity - jnp.outer(fixed, fixed)
        skew = skew.at[0].set(matmul(free, matmul(skew[0], free)))
        rotations = jnp.linalg.solve(identity - skew / 2, identity + skew / 2)  # Cayley's transform
        projectors = matmul(rotations[1:], matmul(projectors, rotations[1:].mT))
        return polyphase.from_polyphase(
            polyphase.multiply_stages(matmul(constant, rotations[0]), projectors)
        )


def optimize_bank(
    bank: BankLike,
    loss: Callable[[FilterBank], Any],
    taps: int | None = None,
    *,
    symmetric: bool = False,
    balanced: bool = False,
    optimizer: Any = None,
    steps: int = 500,
    starts: int = 8,
    seed: int = 0,
    progress: bool = False,
) -> BankDesign:
    """The orthogonal bank near `bank` that minimizes `loss`. It keeps the prefilter.

    Args:
        bank: An orthogonal bank to start from.
        loss: A differentiable function of a `FilterBank`, such as those in `losses`.
        taps: An even number, at least the bank's own, which is the default.
        symmetric: Keep the bank's symmetry. It needs an even length and one common centre.
        balanced: Impose first-order balancing: a constant signal leaves no details.
        optimizer: Any Optax optimizer. The default, L-BFGS, stops once it reaches rounding.
        steps: The most steps to take.
        starts: The bank itself, and random starts ever further from it, in one batch.
        seed: For the starts.
        progress: Whether to show a progress bar.
    """
    start = catalog.bank(bank)
    if not (defect := orthogonality_defect(start)) <= _LARGEST_DEFECT:
        raise ValueError(f"The bank must be orthogonal, but {start.name} has defect {defect:.2g}.")
    taps = start.taps + start.taps % 2 if taps is None else as_count(taps, "taps")
    if taps % 2 or taps < start.taps:
        raise ValueError(f"taps must be even and at least the bank's {start.taps}, not {taps}.")
    check_size("taps", taps, _MOST_TAPS)
    lattice = _lattice_of(start, taps)
    if symmetric:
        lattice = _keep_symmetric(lattice, start)
    if balanced:
        lattice = _keep_balanced(lattice, start)

    def build(parameters: Array) -> FilterBank:
        lowpass, highpass = jnp.split(lattice.filters(parameters), 2, axis=1)
        return FilterBank(lowpass, highpass, prefilter=start.prefilter, name="designed")

    shape = (count_starts(starts), taps // 2, 2 * start.r, 2 * start.r)
    widths = np.linspace(0, _WIDEST_START, starts)[:, None, None, None]
    initial = jnp.asarray(
        widths * np.random.default_rng(seed).normal(size=shape), start.lowpass.dtype
    )
    best = minimize(lambda at, _: jnp.asarray(loss(build(at))), initial, optimizer, steps, progress)
    return BankDesign(build(best.parameters), best.loss, best.history)


def _lattice_of(bank: FilterBank, taps: int) -> _Lattice:
    r = bank.r
    blocks = polyphase.to_polyphase(np.asarray(bank.analysis, float))
    constant, projectors = polyphase.peel(blocks, 100 * float(jnp.finfo(bank.lowpass.dtype).eps))
    # Each added stage delays the bank by one tap, which keeps it in the middle of the new length.
    swap, first_half = np.roll(np.eye(2 * r), r, axis=0), np.diag(np.arange(2 * r) < r)
    for _ in range(taps // 2 - len(blocks)):
        constant, projectors = constant @ swap, [*(swap @ Q @ swap for Q in projectors), first_half]
    stages = np.reshape(projectors, (-1, 2 * r, 2 * r)).astype(float)
    return _Lattice(scipy.linalg.polar(constant)[0], stages, np.eye(2 * r), np.zeros(2 * r))


def _keep_symmetric(lattice: _Lattice, bank: FilterBank) -> _Lattice:
    tolerance = max(100 * orthogonality_defect(bank), 1e-9)
    if found := find_mirror(np.asarray(bank.lowpass, float), min(tolerance, 1e-2)):
        mirror = np.kron([[0, 1], [1, 0]], found.reflection)
        # Reversal in time swaps what each stage delays with what it does not.
        misfit = mirror @ lattice.projectors @ mirror + lattice.projectors - np.eye(len(mirror))
        parities = lattice.constant @ mirror @ lattice.constant.T
        mixed = parities[bank.r :] - np.diag(np.diagonal(parities))[bank.r :]
        if max(np.abs(misfit).max(initial=0), np.abs(mixed).max()) <= tolerance:
            return lattice._replace(mirror=mirror)
    raise ValueError(
        "symmetric=True needs a start with an even number of taps whose functions are all "
        f"symmetric or antisymmetric about its middle, such as sa4 or cl3. {bank.name} is not."
    )


def _keep_balanced(lattice: _Lattice, bank: FilterBank) -> _Lattice:
    """At z = 1 every stage is the identity, so balancing concerns the constant alone."""
    u = np.asarray(bank.prefilter.pre, float).sum(axis=(0, 2))
    u /= np.linalg.norm(u)
    constant_in, wanted = np.tile(u, 2) / 2**0.5, np.concatenate([u, 0 * u])
    now = lattice.constant @ constant_in
    if np.abs(lattice.mirror @ constant_in - constant_in).max() > 1e-6 or now @ wanted < -0.99:
        raise ValueError(f"The prefilter {bank.prefilter.name!r} cannot balance this bank.")
    correction = np.asarray(rotation_between(jnp.asarray(now), jnp.asarray(wanted)))
    return lattice._replace(constant=correction @ lattice.constant, fixed=constant_in)
