"""The highpass filter that goes with an orthogonal lowpass filter.

It completes the constant of the degree-one factorization in Vaidyanathan (1993). A plain QR of the
stacked coefficients, as in Kolev, Cooklev and Keinert, would not be orthogonal to its shifts.
"""

import numpy as np
from jax.typing import ArrayLike

from jmsf.banks import polyphase
from jmsf.banks.filter_bank import FilterBank, as_filter
from jmsf.banks.symmetry import Mirror, find_mirror
from jmsf.core.arrays import NeedsValuesError, is_traced
from jmsf.core.limits import check_size
from jmsf.core.messages import Message, option

_NEARLY_ORTHOGONAL = 0.1  # a larger defect is no table's rounding, and no truncation's
_MOST_ENTRIES = 8192  # polishing solves a dense system in this many unknowns


def complete(lowpass: ArrayLike, *, tolerance: float | None = None) -> FilterBank:
    """The orthogonal bank with this lowpass filter, of shape (taps, r, r) or (taps,).

    For r = 1 the highpass filter is the alternating flip, `D_k = (-1)^k C_{n-k}`. Otherwise the
    wavelets are symmetric or antisymmetric, in that order, when the scaling functions are.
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
        remedy = (
            Message(
                "To accept it as it is, pass ", option("tolerance", float(f"{2 * defect:.1g}")), "."
            )
            if defect < _NEARLY_ORTHOGONAL
            else "It needs sum_k C_k C_{k+2l}^T = I for l = 0, and zero for every other l."
        )
        raise ValueError(
            Message(
                f"The lowpass filter is not orthogonal: its defect is {defect:.3g}, above the "
                f"tolerance {tolerance:.3g}. ",
                remedy,
            )
        )
    highpass = (_flipped if taps.shape[-1] == 1 else _by_stages)(taps, max(defect, eps))
    rows = highpass.transpose(1, 0, 2).reshape(taps.shape[-1], -1)
    leading = np.take_along_axis(rows, (abs(rows) > abs(rows).max() / 10).argmax(1)[:, None], 1)
    return FilterBank(given, (highpass * np.where(leading < 0, -1, 1)).astype(given.dtype))


def _flipped(taps: np.ndarray, defect: float) -> np.ndarray:
    """The flip needs an even length. An orthogonal filter of odd length has a spare end."""
    if len(taps) % 2:
        is_spare = len(taps) > 1 and abs(taps[-1]) <= 10 * defect
        taps = taps[:-1] if is_spare else np.concatenate([taps, 0 * taps[:1]])
    return taps[::-1] * (-1.0) ** np.arange(len(taps))[:, None, None]


def _by_stages(taps: np.ndarray, defect: float) -> np.ndarray:
    """Take off degree-one stages, complete the constant by QR, and multiply the stages back."""
    r, low, accuracy = taps.shape[-1], polyphase.to_polyphase(taps), 100 * defect
    constant, projectors = polyphase.peel(low, min(accuracy, 1e-8))
    rest = np.linalg.qr(constant.T, mode="complete")[0][:, r:].T
    highpass = polyphase.from_polyphase(polyphase.multiply_stages(rest[None], projectors))
    highpass, misfit = _polish(taps, highpass)
    if len(highpass) > len(taps):  # a further tap may be no more than magnified rounding
        shorter, its_misfit = _polish(taps, highpass[: len(taps)])
        highpass = shorter if its_misfit <= 10 * max(misfit, defect) else highpass
    mirror = find_mirror(taps, min(max(1e-9, accuracy), 1e-2))
    return _symmetrize(highpass, mirror) if mirror else highpass


def _polish(lowpass: np.ndarray, highpass: np.ndarray) -> tuple[np.ndarray, float]:
    """Restore orthogonality, since peeling a filter with small ends loses digits."""
    both = np.concatenate(
        [np.pad(lowpass, [(0, len(highpass) - len(lowpass)), (0, 0), (0, 0)]), highpass], 1
    )
    polished, misfit = polyphase.orthogonalized(both, fixed_rows=lowpass.shape[1])
    return polished[:, lowpass.shape[1] :], misfit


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
