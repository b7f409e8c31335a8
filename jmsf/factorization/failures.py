"""Say why a problem failed, and what to try."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from jmsf.backends.dispatch import adjoint
from jmsf.core.limits import MAX_DENSE_UNKNOWNS
from jmsf.core.messages import Message, Remedy, option
from jmsf.core.overflow import describe_underflow
from jmsf.factorization.definiteness import find_indefinite, negative_dip
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import resolve
from jmsf.factorization.solution import FactorizationError, Status
from jmsf.polynomial import circle
from jmsf.polynomial.shapes import is_two_sided
from jmsf.runtime.raising import Refusal

_NOISE = option("noise")
_ACCEPT = Remedy("throw=False", "jmsf factorize --approximate")
_NEAREST = Remedy("jmsf.nearest_product_filter(P)", "jmsf factorize --nearest")
_DEFAULT = Remedy("the default solver", "--solver auto")
_THROW_HINT = "; throw=False flags them and returns the rest"
_MOST_REHEARSED_ENTRIES = 256  # up to this size, trying advice before giving it takes a moment


def refusal(describe: Callable[..., str], hint: str = _THROW_HINT) -> Refusal:
    """Raises with what `describe` says of the failed problem's details, and with its index."""

    def refuse(index: tuple[int, ...], failures: int, problems: int, *details: Any) -> NoReturn:
        message = describe(*details)
        if index:
            place = index[0] if len(index) == 1 else index
            count = f" ({failures} of {problems} failed{hint}.)"
            message = Message(f"Problem at index {place}: ", message, count)
        raise FactorizationError(message, index)

    return refuse


def find_failures(solution: Any, P: np.ndarray, noise: Noise) -> np.ndarray:
    """The problems that must raise. A truncated one does only if it has no factor at all."""
    truncated = solution.status == Status.TRUNCATED
    return (solution.status > Status.TRUNCATED) | find_indefinite(P, truncated, noise)


def describe_failure(P: np.ndarray, status: int, error: float, noise: Noise) -> str:
    """One message for one problem of shape (taps, r, r)."""
    if status == Status.NOT_FINITE:
        entry = tuple(int(i) for i in np.argwhere(~np.isfinite(P))[0])
        return f"P contains NaN or inf, first at (lag, row, column) = {entry}."
    if message := describe_underflow(np.diagonal(P[0]).real, "P"):
        return message
    if len(P) > 1 and is_two_sided(P):
        return (
            "P is not positive semidefinite as given, and looks like two-sided coefficients "
            "P_-n ... P_n. Pass only P_0 ... P_n, or convert it with jmsf.from_two_sided."
        )
    if status == Status.NOT_HERMITIAN:
        skew = np.abs(P[0] - adjoint(P[0])).max() / np.abs(P[0]).max()
        return Message(
            f"P_0 is not Hermitian: it differs from its adjoint by {skew:.1e} of its size. "
            "Check the order of the axes, or set ",
            _NOISE,
            " if P is known to few digits.",
        )
    if status != Status.UNRESOLVED and (dip := negative_dip(P, noise)):
        return _describe_negative(P, dip)
    if status == Status.MISMATCH:
        return (
            "P does not have the zeros on the circle that Structured was given, or has more, to "
            f"within a noise of {noise.level:.0e}. jmsf.circle_zeros(P) shows those that it has, "
            "and the default solver takes any. Set noise if P has fewer digits."
        )
    accuracy = f"The factor's error is about {error:.0e}." if error < 1 else "No digit is certain."
    if status == Status.UNRESOLVED:
        return _describe_unresolved(P, error, noise)
    return Message(
        f"The solver stalled before it converged. {accuracy} This happens when det P has zeros "
        "on or close to the unit circle, which ",
        _DEFAULT,
        " handles.",
    )


def _describe_unresolved(P: np.ndarray, error: float, noise: Noise) -> str:
    cause = (
        "det P has zeros on or near the unit circle whose structure could not be resolved at a "
        f"noise of {noise.level:.0e}."
    )
    if not np.isfinite(error):
        return f"{cause} P is too large to solve as it is. Add a little to its diagonal."
    doubt = f"by about {error:.0e}" if error < 1 else "in every digit"
    return Message(
        f"{cause} A minimum-phase factor that reproduces P was found, so its magnitude response is "
        f"certain. Its phase is not: its coefficients may differ from the true ones {doubt}. To "
        "get it, use ",
        _ACCEPT,
        " and check the residual. If P came from a filter H, "
        "jmsf.minimum_phase(H) is more accurate.",
    )


def _describe_negative(P: np.ndarray, dip: circle.Dip) -> str:
    angle = round(dip.angle if np.iscomplexobj(P) else abs(dip.angle), 6) + 0.0
    message = Message(
        f"P is indefinite, not positive semidefinite: at frequency {angle:.6g} rad/sample "
        f"({angle / np.pi:.4g} pi) it has an eigenvalue of {dip.value:.2e} relative to P_0."
    )
    if (2 * len(P) - 1) * P[0].size <= MAX_DENSE_UNKNOWNS:
        message = Message(message, " ", _NEAREST, " gives the nearest one that is semidefinite.")
    if dip.value < -1e-2:  # too much to be rounding
        return message
    level = float(f"{-dip.value:.0e}")
    settles = P.size <= _MOST_REHEARSED_ENTRIES and (
        resolve(P.astype(np.result_type(P, float)), Noise.of(level, P.dtype)).status
        == Status.SUCCESS
    )
    also = "" if settles else Message(", and use ", _ACCEPT, " for an approximate factor")
    return Message(
        message, " If P is only that accurate, set ", _NOISE, f" to {level:.0e}", also, "."
    )
