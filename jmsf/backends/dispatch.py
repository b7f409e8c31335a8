"""The namespace that computes with each kind of array, and the commonest calls of it."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jmsf.backends import on_numpy, on_xla
from jmsf.core.arrays import AnyArray, ForeignArray, Values, from_cpu, x64_enabled


def namespace(*arrays: Any) -> Any:
    """`on_xla` for JAX arrays, a foreign array's own, and `on_numpy` if there are neither."""
    for array in arrays:
        if type(array) is np.ndarray:
            continue
        if isinstance(array, ForeignArray):
            return array.namespace
        if isinstance(array, Array):
            return on_xla
    return on_numpy


def matmul(A: AnyArray, B: AnyArray) -> Values:
    return namespace(A, B).matmul(A, B)


def einsum(subscripts: str, *operands: AnyArray) -> Values:
    return namespace(*operands).einsum(subscripts, *operands)


def as_parameter(value: Any, like: Values) -> Values:
    """Real numbers that go with an array, such as angles, rounded unannounced to its precision."""
    xp = namespace(*jax.tree.leaves(value := from_cpu(value)))
    return xp.asarray(value, np.finfo(like.dtype).dtype)


def in_default_precision(table: Any) -> Values:
    """Our own constants in JAX's current precision. Unlike users' data, they round unannounced."""
    return namespace(table).asarray(table, np.float64 if x64_enabled() else np.float32)


def adjoint(matrices: Any) -> Any:
    """The conjugate transpose over the last two axes, for NumPy and JAX alike."""
    return matrices.conj().swapaxes(-1, -2)
