"""Measures of sampled matrices, which have shape (r, r, problems, frequencies)."""

from jmsf.backends import batched_linalg as linalg
from jmsf.backends.dispatch import namespace
from jmsf.core.arrays import Values


def peak(samples: Values) -> Values:
    """Each problem's largest real or imaginary part, which costs far less than a modulus."""
    larger = namespace(samples).maximum(abs(samples.real), abs(samples.imag))
    return larger.max(axis=(0, 1, 3))


def whitened(whitener: Values, change: Values) -> Values:
    """A change of a spectrum, relative to the spectrum itself."""
    return linalg.outer(linalg.matmul(whitener, change), whitener)


def inverse_of_factor(F: Values, whitener: Values) -> Values:
    """`F^-1`, given the whitener of `F F^H`, with which `F` is unitary."""
    return linalg.matmul(linalg.adjoint(linalg.matmul(whitener, F)), whitener)


def log_determinant(whitener: Values) -> Values:
    """`log det S` of the matrices `S` that have these whiteners."""
    return -2 * namespace(whitener).log(linalg.diagonal(whitener)).sum(axis=0)


def deviations(S: Values) -> Values:
    """Each channel's root mean power, or 1 if it has none: (r, problems, 1)."""
    xp = namespace(S)
    power = linalg.diagonal(S)
    most = power.max(axis=-1, keepdims=True)
    most = xp.where(most > 0, most, 1)
    # XLA may turn `power / most` into a product with `1 / most`, which can underflow. Dividing
    # twice by its square root keeps that reciprocal in range.
    share = (power / xp.sqrt(most) / xp.barrier(xp.sqrt(most))).mean(axis=-1, keepdims=True)
    return xp.where(share > 0, xp.sqrt(share) * xp.sqrt(most), 1)
