"""The bank that goes with an orthogonal lowpass filter, for a whole batch and under a trace.

`complement.py` finds a highpass filter, and `wavelets.py` chooses among the mixtures of its rows.
"""

from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jmsf.backends.dispatch import namespace
from jmsf.banks.balancing import constant_direction
from jmsf.banks.complement import complement
from jmsf.banks.filter_bank import FilterBank, Prefilter, as_filters, balancing_towards
from jmsf.banks.polyphase import duality_defect, lengthened
from jmsf.banks.prefilters import with_prefilter
from jmsf.banks.symmetry import Filters
from jmsf.banks.wavelets import chosen_wavelets, with_leading_sign
from jmsf.core.arrays import (
    Values,
    as_values,
    from_cpu,
    is_known_to_fail,
    is_traced,
    known_values,
)
from jmsf.core.limits import check_size
from jmsf.core.messages import Message, at_first_failure, option
from jmsf.runtime.autodiff import nan_unless
from jmsf.runtime.compilation import compiled
from jmsf.runtime.devices import on_shards
from jmsf.runtime.timing import Effort

_NEARLY_ORTHOGONAL = 0.1  # a larger defect is no table's rounding, and no truncation's
_MOST_ENTRIES = 8192  # a Newton step solves a dense system in half as many unknowns
_MOST_MAGNIFIED = 100  # how far the highpass filter's misfit may exceed the lowpass filter's defect


class _Completion(NamedTuple):
    """The filters and the direction are NaN where the bank has failed."""

    lowpass: Filters
    highpass: Filters
    direction: Float[Values, "*batch r"]  # the constant vector that the lowpass filter keeps
    defect: Float[Values, "*batch"]  # of the lowpass filter
    misfit: Float[Values, "*batch"]  # of the highpass filter


def complete(
    lowpass: ArrayLike, *, tolerance: float | None = None, prefilter: Prefilter | str | None = None
) -> FilterBank:
    """The orthogonal bank with this lowpass filter, or one for each filter of a batch.

    For r = 1 the highpass filter is the alternating flip, `D_k = (-1)^k C_{n-k}`. Otherwise the
    wavelets are symmetric or antisymmetric, in that order, when the scaling functions are. In each,
    the first entry that is above a tenth of the filter's largest is positive.

    It works under `jit`, `vmap` and `grad`. A filter that is not orthogonal is refused, or under
    `jit` and `vmap` gets a bank of NaN.

    Args:
        lowpass: Filters with `sum_k C_k C_{k+2l}^T = delta_l I`, of shape (..., taps, r, r), or
            (taps,) for one scalar filter.
        tolerance: How far that may be off. The default is 1e-9, or 1e-4 in single precision.
        prefilter: A `Prefilter` or its name, by default "balance". For a symmetric filter,
            "symmetric" balances the bank too, and keeps each function's parity.

    Returns:
        A `FilterBank` with the same batch. It has one tap more than a filter of a single tap, and
        may have one more than a scalar filter of odd length.

    Example:
        >>> bank = jmsf.complete(jmsf.bank("ghm").lowpass)
        >>> jmsf.analysis.orthogonality_defect(bank) < 1e-14
        True
    """
    given = as_filters(lowpass, "lowpass")
    taps, r, _ = given.shape[-3:]
    check_size("the number of entries of a filter to complete", taps * r * r, _MOST_ENTRIES)
    eps = float(np.finfo(given.dtype).eps)
    tolerance = max(1e-9, 1e3 * eps) if tolerance is None else float(tolerance)
    found = from_cpu(on_shards(_completed, (given,), range(given.ndim - 3), shared=(tolerance,)))
    filters = found.lowpass, found.highpass
    if not is_traced(defect := known_values(found.defect)):
        if is_known_to_fail(found.direction):
            _check(np.asarray(defect), np.asarray(known_values(found.misfit)), tolerance)
        if r == 1 and taps % 2 and taps > 1 and _last_is_spare(known_values(given), defect).all():
            filters = filters[0][..., :taps, :, :], filters[1][..., :taps, :, :]
    bank = FilterBank(*filters, prefilter=balancing_towards(found.direction))
    return bank if prefilter is None else with_prefilter(from_cpu(bank), prefilter)


@compiled(work=Effort(passes=2000, kernels=400))
def _completed(lowpass: Filters, tolerance: float) -> _Completion:
    xp, (taps, r) = namespace(lowpass), lowpass.shape[-3:-1]
    defect = misfit = duality_defect(*[xp.stop_gradient(lowpass)] * 2)
    # A filter that has failed would only keep the iterations of the others waiting.
    lowpass = xp.where((is_orthogonal := defect <= tolerance)[..., None, None, None], lowpass, 0)
    if r == 1:
        highpass, direction = _flipped(lowpass, defect), xp.ones_like(lowpass[..., 0, 0, :])
        lowpass = lengthened(lowpass, highpass.shape[-3])
    else:
        highpass, misfit = complement(lowpass := lengthened(lowpass, max(taps, 2)))
        direction = constant_direction(lowpass, highpass)
        highpass = chosen_wavelets(lowpass, highpass, direction)
    valid = is_orthogonal & (misfit <= _allowed_misfit(defect, tolerance))
    found = lowpass, with_leading_sign(highpass), direction
    lowpass, highpass, direction = (nan_unless(valid, x) for x in found)
    return _Completion(lowpass, highpass, direction, defect, xp.stop_gradient(misfit))


def _flipped(lowpass: Filters, defect: Float[Values, "*batch"]) -> Float[Values, "*batch even 1 1"]:
    """The alternating flip, which needs an even length.

    An orthogonal filter of odd length has a zero at one end, which is left out or moved to the
    other.
    """
    xp, taps = namespace(lowpass), lowpass.shape[-3]
    signs = ((-1) ** np.arange(taps + taps % 2)).astype(lowpass.dtype)[:, None, None]
    flip = lengthened(lowpass, len(signs))[..., ::-1, :, :] * signs
    if taps % 2 == 0 or taps == 1:
        return flip
    shorter = lengthened(flip[..., 2:, :, :], len(signs))
    return xp.where(_last_is_spare(lowpass, defect)[..., None, None, None], shorter, flip)


def _last_is_spare(lowpass: Filters, defect: Float[Values, "*batch"]) -> Values:
    noise = namespace(defect).maximum(defect, np.finfo(lowpass.dtype).eps)
    return abs(lowpass[..., -1, 0, 0]) <= 10 * noise


def _allowed_misfit(defect: Float[Values, "*batch"], tolerance: float) -> Values:
    xp = namespace(defect)
    return xp.maximum(tolerance, _MOST_MAGNIFIED * (defect + np.finfo(defect.dtype).eps))


def _check(
    defect: Float[np.ndarray, "*batch"], misfit: Float[np.ndarray, "*batch"], tolerance: float
) -> None:
    def to_accept(sizes: np.ndarray) -> Message:
        enough = option("tolerance", float(f"{2 * sizes.max():.1g}"))
        return Message("To accept it as it is, pass ", enough, ".")

    if (failed := ~(defect <= tolerance)).any():
        rule = "It needs sum_k C_k C_{k+2l}^T = I for l = 0, and zero for every other l."
        raise ValueError(
            Message(
                f"The lowpass filter is not orthogonal{at_first_failure(failed, 'filters')}: its "
                f"defect is {defect[failed][0]:.3g}, above the tolerance {tolerance:.3g}. ",
                to_accept(defect) if defect.max() < _NEARLY_ORTHOGONAL else rule,
            )
        )
    if (failed := ~(misfit <= _allowed_misfit(as_values(defect), tolerance))).any():
        raise ValueError(
            Message(
                f"No orthogonal highpass filter was found{at_first_failure(failed, 'filters')}. "
                f"The best has the defect {misfit[failed][0]:.3g}, above the tolerance "
                f"{tolerance:.3g}, although the lowpass filter's is {defect[failed][0]:.3g}. ",
                to_accept(misfit),
            )
        )
