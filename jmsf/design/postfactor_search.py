"""Find the postfactor by descent, from several starts for each factor of a batch.

The optimum is a root of the loss's gradient. So its derivative comes from the implicit function
theorem, by one small solve with the Hessian, and not from the steps that led there.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.backends import on_xla
from jmsf.backends.dispatch import matmul
from jmsf.banks.filter_bank import as_filters
from jmsf.banks.polyphase import duality_defect
from jmsf.core.arguments import as_count
from jmsf.core.arrays import (
    AnyArray,
    Values,
    anywhere,
    from_cpu,
    is_known_to_fail,
    is_on_one_device,
    is_traced,
    known_values,
)
from jmsf.core.jax_details import is_outermost
from jmsf.core.limits import MAX_DESIGN_ORDER, check_size
from jmsf.core.messages import at_first_failure, warn
from jmsf.core.progress import progress_bar
from jmsf.design.descent import Search
from jmsf.design.judged import as_if_completed
from jmsf.design.loss import constraints_in, one_number, without_weights
from jmsf.design.methods import method_for
from jmsf.design.postfactor import PostfactorDesign, as_average, averaged
from jmsf.design.postfactor_starts import (
    Angles,
    Factor,
    Frames,
    Outcome,
    Task,
    applied,
    best_outcomes,
    count_angles,
    objective,
    survey,
    turned,
    width_of,
)
from jmsf.runtime.chunks import (
    Platform,
    as_flat,
    chunk_size,
    cover_on_host,
    for_platform,
    from_flat,
    map_chunks,
    map_chunks_anywhere,
)
from jmsf.runtime.closures import Closure
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.executors import executor

Factors = Float[Values, "*batch taps r r"]

if TYPE_CHECKING:
    from optax import GradientTransformation

_CPU_STARTS = 64  # side by side; more would wait longer for the slowest among them
_HOST_CHUNK = 256  # factors, between which a progress bar moves and an interrupt is heard
_FAR = 0.05  # relative to the filter; the paper's Bauer factor of size 81 leaves less than this


def optimize_postfactor(
    H: ArrayLike,
    loss: Callable[[Array], Array | float],
    *,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 500,
    starts: int = 16,
    average: bool | Sequence[int] = False,
    delays: int = 0,
    seed: int = 0,
    progress: bool = False,
) -> PostfactorDesign:
    """The orthogonal `U` that minimizes `loss(H @ U)`, for each factor of a batch.

    It works under `jit`, `vmap` and `grad`, and compiles once for a loss and a shape, whatever the
    numbers in that loss. Of optima that tie it takes the smoothest. It warns if a term like
    `losses.symmetry` stays far from zero.

    Args:
        H: Real factors, of shape (..., taps, r, r).
        loss: A differentiable function of one lowpass filter. Those in `losses` judge it with the
            prefilter that `complete` will give it.
        optimizer: One from Optax. The default, BFGS, stops once it reaches rounding.
        steps: The most steps to take.
        starts: The most starts to descend from. They are the best of many more rotations and
            reflections.
        average: As in `Postfactor`. The descent counts what that will take away against `U`.
        delays: How many zeros at the origin to reflect first, in directions that are optimized
            too. Each uses up a zero tap at the end of `H`, or adds a tap. It always adds one if
            `H` is traced by `jit` or `vmap`.
        seed: For the starts.
        progress: Whether to show a progress bar.

    Returns:
        A `PostfactorDesign`, whose `lowpass` has shape (..., taps, r, r).

    Example:
        >>> H = jmsf.factorize(jmsf.product_filter(jmsf.bank("sa4").lowpass)).factor
        >>> found = jmsf.design.optimize_postfactor(H, jmsf.design.losses.distance("sa4"))
        >>> round(float(found.angle), 4)
        1.4445
    """
    factors = _with_room(as_filters(H, "H"), as_count(delays, "delays", 0, MAX_DESIGN_ORDER))
    Search.of(starts, steps, optimizer, seed, progress)
    batch, terms = factors.shape[:-3], constraints_in(loss)
    check_size("starts x steps", starts * steps)

    def judge(lowpass: Array) -> list[Array]:
        values = loss(lowpass), *(term(lowpass) for term in terms)
        return [one_number(value).astype(lowpass.dtype) for value in values]

    is_direct = is_on_one_device(factors) and is_outermost()
    with executor("xla"):
        with as_if_completed():
            one = jax.ShapeDtypeStruct(factors.shape[-3:], factors.dtype)
            closure, captured = Closure.of(judge, one, loss, is_direct, without_weights(loss))
        settings = steps, starts, delays, as_average(average), as_count(seed, "seed", 0)
        task = Task(closure, method_for(optimizer), *settings)
        if is_direct and not any(map(is_traced, captured)):
            found, misfits, taken = _directly(factors, captured, task, progress)
        else:
            own = [jnp.broadcast_to(x, batch + x.shape) for x in captured]
            found, misfits, taken = on_shards(
                _optimized, (factors, own), range(len(batch)), (task,), (None,)
            )

    if not is_traced(taken := known_values(taken)):
        names = [*map(repr, terms), *["the averaging"] * (task.average is not False)]
        _check(names, *map(known_values, (factors, found.loss, misfits)))
        history = from_cpu(found.history)[..., : np.asarray(taken).max(initial=1)]
        found = PostfactorDesign(**vars(found) | {"history": history})
    return found


def _with_room(factors: Factors, delays: int) -> Array:
    """The factors with at least `delays` zero taps at their end."""
    unused = 0
    if delays and not is_traced(values := known_values(factors)):
        sizes = np.abs(values).max(axis=(-2, -1))
        used = sizes > np.finfo(sizes.dtype).eps ** 0.75 * sizes.max(axis=-1, keepdims=True)
        unused = int(used[..., ::-1].argmax(axis=-1).min(initial=delays))
    widths = [(0, 0)] * (factors.ndim - 3) + [(0, delays - unused), (0, 0), (0, 0)]
    return jnp.pad(factors, widths) if delays > unused else factors


def _check(
    names: list[str],
    H: Factors,
    loss: Float[Values, "*batch"],
    misfits: Float[Values, "*batch terms"],
) -> None:
    if is_known_to_fail(loss):
        where = at_first_failure(~np.isfinite(loss), "factors")
        raise ValueError(f"The loss or its gradient is NaN or infinite at every start{where}.")
    if names and anywhere(_is_far, H, misfits):
        far = np.asarray(_is_far(*map(np.asarray, (H, misfits))))
        index = tuple(np.argwhere(far)[0, :-1])
        where = at_first_failure(np.asarray(far.any(-1)), "factors")
        missed = np.flatnonzero(far[index])
        listed = " and ".join(f"{names[k]} by {np.asarray(misfits)[index][k]:.2g}" for k in missed)
        warn(
            f"The best postfactor misses {listed}{where}. The factor may have no such rotation, or "
            "another term may outweigh this one. Try other signs, delays=1, or "
            "design.bank_from_product_filter."
        )


def _is_far(H: AnyArray, misfits: AnyArray) -> Array:
    """Whether each misfit is more than the factor explains.

    A factor with double zeros on the circle may be off by the fourth root of its residual.
    """
    residual = duality_defect(H, H).clip(np.finfo(H.dtype).eps, _FAR**4)
    return residual[..., None] ** 0.25 < misfits


def _directly(factors: Factors, constants: list[Array], task: Task, progress: bool) -> Any:
    count = math.prod((shape := factors.shape)[:-3])
    on_host = type(factors) is np.ndarray and count > _HOST_CHUNK
    with progress_bar(count if on_host else 1, shown=progress) as show:
        if not on_host:
            return _optimized(factors, [], constants, task)

        def of_chunk(places: np.ndarray, chunk: Array) -> Any:
            show(places[0], f"factor {places[0]} of {count}")
            return _optimized(chunk, [], constants, task)

        found = cover_on_host(of_chunk, _HOST_CHUNK, np.arange(count), as_flat(factors, shape))
    return from_flat(found, shape)


@compiled(static=1)
def _optimized(
    factors: Factors, captured: list[Array], constants: list[Array] | None, task: Task
) -> tuple[PostfactorDesign, Array, Array]:
    """The design, the misfit of each constraint, and the number of steps taken.

    The loss has `captured` values for each factor, or in a direct call `constants` for them all.
    """
    flat = as_flat([factors, *captured], factors.shape)
    count, taps, r, _ = flat[0].shape
    # A loss's own arrays are unknown. Those in `losses` hold a few dozen filters.
    entries = task.starts * (task.steps // 8 + 64 * taps * r * r)
    sizes = max(_CPU_STARTS // width_of(task, r), 1), entries
    if constants is None:
        like = jax.eval_shape(lambda: Outcome.none(task, count, r, factors.dtype))
        descend = functools.partial(best_outcomes, task)
        best = map_chunks_anywhere(descend, *sizes, *lax.stop_gradient(flat), like=like)
    else:
        judge = task.judge
        task = task._replace(judge=lambda _, lowpass: judge(constants, lowpass))

        def in_chunks(H: Array, platform: Platform) -> Outcome:
            descend, size = functools.partial(best_outcomes, task), chunk_size(platform, *sizes)
            return map_chunks(descend, size, H, platform=platform)

        best = for_platform(in_chunks, *flat)
    found = jax.vmap(functools.partial(_design, task))(best.frames, best.history, *flat)
    return from_flat((*found, best.steps), factors.shape)


def _design(
    task: Task, frames: Frames, history: Float[Values, " steps"], H: Factor, *captured: Array
) -> tuple[PostfactorDesign, Array]:
    frames = turned(frames, _angles_to_optimum(task, frames, H, captured))
    factor = applied(frames, H)
    lowpass = averaged(factor, task.average)
    loss, *terms = task.judge(captured, lowpass)
    terms += [((factor - lowpass) ** 2).sum()] * (task.average is not False)
    squares = lax.stop_gradient(jnp.array(terms, H.dtype) * H.shape[-1] / (H**2).sum())
    misfits = jnp.sqrt(abs(squares))
    worst = misfits.max(initial=0)
    return PostfactorDesign(lowpass, frames[0], frames[1:, 0], loss, history, worst), misfits


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _angles_to_optimum(task: Task, frames: Frames, H: Factor, captured: Any) -> Angles:
    """The angles from `frames` to the optimum. They are zero, but have its derivative.

    With `g` for the gradient of the objective by the angles, `d angles = -(dg / d angles)^+ dg`.
    """
    return 0 * frames.ravel()[: count_angles(frames)]  # which `vmap` sees as one for each factor


@_angles_to_optimum.defjvp
def _optimum_change(task: Task, given: tuple, changes: tuple) -> tuple[Array, Array]:
    def slope(angles: Array, frames: Array, H: Array, captured: Any) -> Array:
        is_averaged = task.average is not False
        spread = survey(task, H, captured, few=True)[1] if is_averaged else jnp.zeros(())
        return jax.grad(objective, 1)(task, angles, frames, H, captured, spread.astype(H.dtype))

    angles = _angles_to_optimum(task, *given)
    push = jax.jvp(functools.partial(slope, angles), given, changes)[1]
    # Along a direction that the loss ignores, the optimum stays where it is.
    flat = float(np.finfo(angles.dtype).eps) ** 0.75
    return angles, -matmul(on_xla.linalg.pinv(jax.jacfwd(slope)(angles, *given), rtol=flat), push)
