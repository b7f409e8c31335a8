"""Spread a batch over devices and processes, which solve their shares without communicating."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from jmsf.arrays import as_array, is_traced
from jmsf.execution.chunks import map_batch, pad_batch
from jmsf.factorization.factorize import factorize, raise_on_failure
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution
from jmsf.factorization.solvers.solver import Router
from jmsf.polynomial.shapes import with_blocks

_AXIS = "problems"
_SPLIT = PartitionSpec(_AXIS)


def factorize_sharded(
    P: ArrayLike,
    solver: Router | None = None,
    noise: float | None = None,
    throw: bool = True,
    *,
    devices: Sequence[Any] | None = None,
) -> Solution:
    """`factorize`, with a batch of any length split evenly over `devices`, by default all.

    Under `jax.distributed`, every process passes the same batch and gets the whole solution. The
    shares are exchanged once, after they are solved.
    """
    product = as_array(P, "P")
    if with_blocks(product, "P").ndim == 3:
        return factorize(product, solver, noise, throw)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))
    if mesh.size == 0:
        raise ValueError("devices is empty.")
    uncertainty = Noise.of(noise, product.dtype)
    solve = sharded_solver(mesh, solver, noise)

    def solve_flat(flat: Array) -> Solution:
        # Zeros would go to the host as a problem of rank zero, so the padding is the identity.
        padded = pad_batch(flat, mesh.size).at[len(flat) :, 0].set(jnp.eye(flat.shape[-1]))
        if is_traced(padded):
            return jax.tree.map(lambda leaf: leaf[: len(flat)], solve(padded))
        host = np.asarray(padded)
        shares = jax.make_array_from_callback(
            host.shape, NamedSharding(mesh, _SPLIT), host.__getitem__
        )
        return jax.tree.map(lambda leaf: jnp.asarray(_gather(leaf)[: len(flat)]), solve(shares))

    solution = map_batch(solve_flat, product)
    return raise_on_failure(solution, product, uncertainty) if throw else solution


@functools.lru_cache(maxsize=32)
def sharded_solver(
    mesh: Mesh, solver: Router | None, noise: float | None
) -> Callable[[Array], Solution]:
    solve = functools.partial(factorize, solver=solver, noise=noise, throw=False)
    return jax.jit(
        jax.shard_map(solve, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)
    )


def _gather(shares: Array) -> np.ndarray:
    if shares.is_fully_addressable:
        return np.asarray(shares)
    return multihost_utils.process_allgather(shares, tiled=True)
