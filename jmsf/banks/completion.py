"""The highpass filter that goes with an orthogonal lowpass filter."""

import numpy as np
from jax.typing import ArrayLike

from jmsf.arrays import NeedsValuesError, is_traced
from jmsf.banks import polyphase
from jmsf.banks.filter_bank import FilterBank, as_filter
from jmsf.banks.symmetry import Mirror, find_mirror
from jmsf.limits import check_size

_MAX_POLISHES = 30  # a generous bound on refining the highpass filter
_MOST_ENTRIES = 8192  # polishing solves a dense system in this many unknowns


def complete(lowpass: ArrayLike, *, tolerance: float | None = None) -> FilterBank:
    """The orthogonal bank with this lowpass filter, of shape (taps, r, r) or (taps,).

    The wavelets are symmetric or antisymmetric, in that order, when the scaling functions are.
    Each one's sign is arbitrary. Runs on the host.

    Args:
        lowpass: A filter with `sum_k C_k C_{k+2l}^T = delta_l I`.
        tolerance: How far that may be off. The default is 1e-9, or 1e-4 in single precision.

    Returns:
        A `FilterBank`, whose highpass filter has shape (taps, r, r).

    Example:
        >>> bank = jmsf.complete(jmsf.bank("ghm").lowpass)
        >>> jmsf.analysis.orthogonality_defect(bank) < 1e-14
        True
    """
    given = as_filter(lowpass, "lowpass")
    if is_traced(given):
        raise NeedsValuesError(
            "complete needs concrete values. To optimize a bank, use optimize_bank."
        )
    check_size("the number of entries of a filter to complete", given.size, _MOST_ENTRIES)
    eps = float(np.finfo(given.dtype).eps)
    tolerance = max(1e-9, 1e3 * eps) if tolerance is None else tolerance
    taps = np.asarray(given, float)
    defect = polyphase.duality_defect(taps, taps)
    if not defect <= tolerance:
        raise ValueError(
            f"The lowpass filter is not orthogonal: its defect is {defect:.3g}, above the "
            f"tolerance {tolerance:.3g}. Its product filter must be half-band, with P_0 = I."
        )
    accuracy = 100 * max(defect, eps)
    highpass = polyphase.from_polyphase(_complement(polyphase.to_polyphase(taps), accuracy))
    if np.abs(highpass[len(taps) :]).max(initial=0) <= min(accuracy, 1e-6):
        highpass = highpass[: len(taps)]
    if mirror := find_mirror(taps, min(max(1e-9, accuracy), 1e-2)):
        highpass = _symmetrize(highpass, mirror)
    rows = highpass.transpose(1, 0, 2).reshape(taps.shape[-1], -1)
    leading = np.take_along_axis(rows, (abs(rows) > abs(rows).max() / 10).argmax(1)[:, None], 1)
    return FilterBank(given, (highpass * np.where(leading < 0, -1, 1)).astype(given.dtype))


def _complement(low: np.ndarray, accuracy: float) -> np.ndarray:
    """Take off degree-one stages, complete the constant by QR, and multiply the stages back."""
    r = low.shape[1]
    constant, projectors = polyphase.peel(low, min(accuracy, 1e-8))
    rest = np.linalg.qr(constant.T, mode="complete")[0][:, r:].T
    return _polish(low, polyphase.multiply_stages(rest, projectors))


def _polish(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Gauss-Newton on orthogonality, since peeling a filter with small ends loses digits."""
    count, r, _ = high.shape
    units = np.eye(high.size).reshape(-1, *high.shape)

    def misfit(high: np.ndarray) -> np.ndarray:
        own = polyphase.shifted_products(high, high)
        own[count - 1] -= np.eye(r)
        return np.concatenate([polyphase.shifted_products(high, low), own]).ravel()

    best, least = high, np.inf
    for _ in range(_MAX_POLISHES):
        errors = misfit(high)
        if (size := np.abs(errors).max()) < least:
            best, least = high, size
        if size < 10 * np.finfo(float).eps:
            break
        half = polyphase.shifted_products(units, high)
        slopes = np.concatenate(
            [polyphase.shifted_products(units, low), half + half[:, ::-1].mT], 1
        )
        # Directions that matter less than the misfit would take the step far from linear.
        step = np.linalg.lstsq(slopes.reshape(high.size, -1).T, errors, rcond=size)[0]
        high = high - step.reshape(high.shape)
    return best


def _symmetrize(highpass: np.ndarray, mirror: Mirror) -> np.ndarray:
    """Rotate the wavelets so that each has a parity. They stay as they are if none does that."""
    taps, r, _ = highpass.shape
    combinations = []
    for sign in (1, -1):
        for doubled_centre in range(taps + max(mirror.doubled_centres)):
            overlap = sign * (highpass @ mirror.image(highpass, doubled_centre).mT).sum(axis=0)
            values, vectors = np.linalg.eigh(overlap + overlap.T)
            combinations += list(vectors.T[values > 2 - 1e-3])
    if len(combinations) != r:
        return highpass
    left, _, right = np.linalg.svd(combinations)
    return left @ right @ highpass
