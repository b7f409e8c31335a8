"""Take a batch through a list of stages. The first gets every problem, and the others what is left.

Each stage is a compiled program of its own. On concrete arrays, one that no problem needs is
neither compiled nor run.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jmsf.backends.mapping import when_lowered
from jmsf.core.arrays import AnyArray, from_cpu, is_traced
from jmsf.runtime import threads
from jmsf.runtime.chunks import (
    Platform,
    as_flat,
    for_platform,
    from_flat,
    map_chunks,
    platform_of,
    update_where,
)
from jmsf.runtime.compilation import compiled, staged
from jmsf.runtime.timing import Work


class Stage(Protocol):
    def chunk_size(self, shape: tuple[int, ...], platform: Platform) -> int:
        """How many problems of a flat batch to take at once."""

    def solve(self, shared: Any, earlier: Any, chunk: Array) -> Any:
        """The result for a chunk. `earlier` is the result so far, or None in the first stage."""

    def takes(self, result: Any) -> Array:
        """Which problems need this stage, given a result whose arrays may be NumPy's."""


class Plan(Protocol):
    """The stages for each shape of batch. It is a static argument, so it must be hashable."""

    def stages(self, shape: tuple[int, ...], dtype: Any, platform: Platform) -> Sequence[Stage]:
        """For a batch of this shape."""

    @property
    def work(self) -> Callable[[Array], Work]:
        """Gives the work of a batch, counting only the stages that a usual one needs."""

    def is_finished(self, result: Any) -> bool:
        """Whether a concrete result shows at a glance that no stage is needed."""


def _piece_shape(batch: Array, _: Any, plan: Plan) -> tuple[int, ...]:
    def lanes() -> int:
        first = plan.stages(batch.shape, batch.dtype, Platform.CPU)[0]
        return first.chunk_size(batch.shape, Platform.CPU)

    return threads.piece_shape(batch, lanes)


@staged(static=1, work=lambda batch, _, plan: plan.work(batch), shape_of=_piece_shape)
def solve_in_stages(batch: Array, shared: Any, plan: Plan) -> Any:
    """For problems of shape (..., length, r, r), or for one of shape (length,)."""
    if is_traced(batch):
        return _run_traced(batch, shared, plan)
    platform = platform_of(batch)
    if platform is not Platform.CPU or (piece := _piece_shape(batch, shared, plan)) == batch.shape:
        return run_stages(batch, shared, plan, platform)
    flat = as_flat(np.asarray(batch), batch.shape)
    return from_flat(_run_in_pieces(flat, shared, plan, piece), batch.shape)


def _run_in_pieces(flat: np.ndarray, shared: Any, plan: Plan, piece: tuple[int, ...]) -> Any:
    first, *later = plan.stages(piece, flat.dtype, Platform.CPU)
    pieces = threads.all_pieces(len(flat), piece[0])
    parts = threads.in_pieces(lambda x: _run_first(x, shared, first, Platform.CPU), pieces, flat)
    result = jax.tree.map(lambda x: np.empty((len(flat), *x.shape[1:]), x.dtype), parts[0])
    threads.fill_in(result, pieces, parts)
    for stage in later:
        if (needed := np.asarray(stage.takes(result))).any():

            def solve(part: Array, earlier: Any, stage: Stage = stage) -> Any:
                return run_later(part, shared, earlier, stage, Platform.CPU)

            pieces = threads.pieces_with(needed, piece[0])
            threads.fill_in(result, pieces, threads.in_pieces(solve, pieces, flat, result))
    return result


def run_stages(batch: Array, shared: Any, plan: Plan, platform: Platform) -> Any:
    first, *later = plan.stages(batch.shape, batch.dtype, platform)
    result = _run_first(batch, shared, first, platform)
    for stage in later:
        if plan.is_finished(result):
            break
        if is_traced(needed := stage.takes(from_cpu(result))) or needed.any():
            result = run_later(batch, shared, result, stage, platform)
    return result


@compiled(static=1)
@when_lowered
def _run_traced(batch: Array, shared: Any, plan: Plan) -> Any:
    return for_platform(functools.partial(run_stages, plan=plan), batch, shared)


@compiled(static=2)
@when_lowered
def _run_first(batch: Array, shared: Any, stage: Stage, platform: Platform) -> Any:
    flat, solve = as_flat(batch, batch.shape), functools.partial(stage.solve, shared, None)
    size = stage.chunk_size(flat.shape, platform)
    return from_flat(map_chunks(solve, size, flat, platform=platform), batch.shape)


@compiled(static=2)
@when_lowered
def run_later(batch: AnyArray, shared: Any, result: Any, stage: Stage, platform: Platform) -> Any:
    flat, result = as_flat((batch, result), batch.shape)
    solve = functools.partial(stage.solve, shared)
    size = stage.chunk_size(flat.shape, platform)
    return from_flat(update_where(stage.takes(result), solve, size, result, flat), batch.shape)
