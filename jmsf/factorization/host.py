"""The work that happens off the device: hard problems, and failures that must raise.

Concrete arrays are handled directly. Traced ones go through a callback that is entered only when
some problem needs it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmsf.arrays import is_traced
from jmsf.factorization.degenerate.newton import product
from jmsf.factorization.degenerate.resolve import Outcome, confirms, resolve
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import Solution, Status

Result = TypeVar("Result")


def batched_natively(function: Callable[[Array], Result], batch: Array) -> Result:
    """Call a function of any leading axes, so that `vmap` only adds one more.

    Left to itself, `vmap` would undo the chunking and enter every callback unconditionally.
    """
    if not is_traced(batch):
        return function(batch)
    mapped = jax.custom_batching.custom_vmap(function)

    @mapped.def_vmap
    def add_axis(_size: int, _batched: Any, batch: Array) -> tuple[Result, Any]:
        result = batched_natively(function, batch)
        return result, jax.tree.map(lambda _: True, result)

    return mapped(batch)


def on_host_if(
    needed: Callable[[Any], Any], function: Callable[..., Result], result: Result, *inputs: Any
) -> Result:
    """Replace `result` by `function(result, *inputs)`, run in NumPy, if any of it is `needed`."""

    def in_numpy(*arguments: Any) -> Result:
        return function(*jax.tree.map(np.asarray, arguments))

    if not any(map(is_traced, jax.tree.leaves(result))):
        if not needed(jax.tree.map(np.asarray, result)).any():
            return result
        return jax.tree.map(jnp.asarray, in_numpy(result, *inputs))

    def call_back() -> Result:
        # The callback's thread may not share the caller's x64 mode, so only bytes cross over.
        leaves, structure = jax.tree.flatten((result, *inputs))
        dtypes = [leaf.dtype for leaf in leaves]

        def on_bytes(*raw: Array) -> list[np.ndarray]:
            arrays = [np.asarray(x).view(t)[..., 0] for x, t in zip(raw, dtypes, strict=True)]
            outputs = jax.tree.leaves(function(*jax.tree.unflatten(structure, arrays)))
            return [np.ascontiguousarray(x[..., None]).view(np.uint8) for x in outputs]

        raw = [_to_bytes(leaf) for leaf in leaves]
        outputs = jax.pure_callback(on_bytes, raw[: len(jax.tree.leaves(result))], *raw)
        return jax.tree.unflatten(jax.tree.structure(result), map(_from_bytes, outputs, dtypes))

    return lax.cond(needed(result).any(), call_back, lambda: result)


def _to_bytes(array: Array) -> Array:
    return array[..., None].view(jnp.uint8)


def _from_bytes(raw: Array, dtype: np.dtype) -> Array:
    return raw.view(dtype)[..., 0]


def resolve_hard_problems(P: Array, solution: Solution, noise: Noise) -> Solution:
    """Solve again, with structure imposed, each problem of a flat batch that needs it."""

    def is_hard(solution: Any) -> Any:
        # Past this error it pays to polish a residual that the solver left above the noise.
        rough = (solution.error > 1e5 * noise.level) & (solution.residual > 20 * noise.level)
        return (solution.status == Status.STALLED.value) | (solution.ok & rough)

    def solve_each(solution: Any, P: np.ndarray) -> Solution:
        solution = jax.tree.map(np.array, solution)
        for index in np.flatnonzero(is_hard(solution)).tolist():
            problem = P[index].astype(np.result_type(P, float))
            if confirms(problem, solution.factor[index], noise):
                solution.status[index] = Status.SUCCESS
                continue
            with np.errstate(all="ignore"):
                outcome = resolve(problem, noise)
            _store(solution, index, problem, outcome)
        return solution

    return on_host_if(is_hard, solve_each, solution, P)


def _store(solution: Any, index: int, P: np.ndarray, outcome: Outcome) -> None:
    rank = outcome.factor.shape[-1]
    factor = np.pad(outcome.factor, ((0, 0), (0, 0), (0, P.shape[-1] - rank)))
    if np.isfinite(factor).all():
        factor[0] = np.tril(factor[0], -1) + np.diag(np.diagonal(factor[0]).real)
    solution.factor[index] = factor
    misfit = np.abs(P - product(solution.factor[index].astype(P.dtype))).max()
    solution.residual[index] = misfit / (np.abs(P).max() or 1) if np.isfinite(misfit) else np.inf
    solution.error[index] = outcome.error
    solution.status[index] = outcome.status
    solution.steps[index] = outcome.steps
    solution.rank[index] = rank
    solution.zeros_on_circle[index] = sum(zero.multiplicity for zero in outcome.zeros)
