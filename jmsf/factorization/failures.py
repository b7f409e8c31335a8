"""Say why a problem failed, and what to try."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jmsf.arrays import adjoint
from jmsf.factorization.degenerate.resolve import is_negative
from jmsf.factorization.noise import Noise
from jmsf.factorization.solution import FactorizationError, Status
from jmsf.polynomial import circle
from jmsf.polynomial.conventions import is_two_sided


def raise_first(failed: np.ndarray, describe: Callable[[tuple[int, ...]], str]) -> None:
    """Raise for the first of the `failed` problems, if there is one."""
    if not failed.any():
        return
    index = tuple(int(i) for i in np.argwhere(failed)[0])
    message = describe(index)
    if index:
        place = index[0] if len(index) == 1 else index
        message = (
            f"Problem at index {place}: {message} ({failed.sum()} of {failed.size} failed; "
            "throw=False flags them and returns the rest.)"
        )
    raise FactorizationError(message, index)


def find_failures(solution: Any, P: np.ndarray, noise: Noise) -> np.ndarray:
    """The problems that must raise. A truncated one does only if it has no factor at all."""
    failed = np.array(solution.status > Status.TRUNCATED)
    for index in map(tuple, np.argwhere(solution.status == Status.TRUNCATED)):
        failed[index] = _describe_negative(P[index], noise) is not None
    return failed


def describe_failure(P: np.ndarray, status: int, error: float, noise: Noise) -> str:
    """One message for one problem of shape (taps, r, r)."""
    if status == Status.NOT_FINITE:
        entry = tuple(int(i) for i in np.argwhere(~np.isfinite(P))[0])
        return f"P contains NaN or inf, first at (lag, row, column) = {entry}."
    if len(P) > 1 and is_two_sided(P):
        return (
            "P is not positive semidefinite as given, and looks like two-sided coefficients "
            "P_-n ... P_n. Pass only P_0 ... P_n, or convert it with jmsf.from_two_sided."
        )
    if status == Status.NOT_HERMITIAN:
        skew = np.abs(P[0] - adjoint(P[0])).max() / np.abs(P[0]).max()
        return (
            f"P_0 is not Hermitian: it differs from its adjoint by {skew:.1e} of its size. "
            "Check the order of the axes, or set noise if P is known to few digits."
        )
    if negative := _describe_negative(P, noise):
        return negative
    if status == Status.MISMATCH:
        return (
            "P does not have the zeros on the circle that Structured was given, or has more, to "
            f"within a noise of {noise.level:.0e}. jmsf.circle_zeros(P) shows those that it has, "
            "and the default solver takes any. Set noise if P has fewer digits."
        )
    accuracy = f"The factor's error is about {error:.0e}." if error < 1 else "No digit is certain."
    if status == Status.UNRESOLVED:
        return (
            "det P has zeros on or near the unit circle whose structure could not be resolved at "
            f"a noise of {noise.level:.0e}. {accuracy} Set noise if P has fewer digits than that, "
            "or accept the approximate factor with throw=False."
        )
    return (
        f"The solver stalled before it converged. {accuracy} This happens when det P has zeros "
        "on or close to the unit circle, which the default solver handles."
    )


def _describe_negative(P: np.ndarray, noise: Noise) -> str | None:
    scaled, _ = circle.normalize(P.astype(np.result_type(P, float)))
    angle, value = circle.lowest_point(scaled)
    if not is_negative(scaled, value, noise):
        return None
    angle = round(angle if np.iscomplexobj(P) else abs(angle), 6) + 0.0
    hint = f" If P is only that accurate, set noise to {-value:.0e}." if value > -1e-2 else ""
    return (
        f"P is indefinite, not positive semidefinite: at frequency {angle:.6g} rad/sample "
        f"({angle / np.pi:.4g} pi) it has an eigenvalue of {value:.2e} relative to P_0.{hint}"
    )
