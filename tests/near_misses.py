"""Seeded problems with exactly known factors, whose zeros are on the unit circle or just miss it.

They are built in extended precision, so that each P is right to its last place.
"""

from typing import NamedTuple

import numpy as np

KINDS = ("alone", "beside a zero at its angle", "beside zeros elsewhere", "merging")


class NearMiss(NamedTuple):
    P: np.ndarray
    factor: np.ndarray
    claimed: list  # zeros for `Structured`, which takes those near the circle to be on it
    kind: str
    multiplicity: int
    distance: float


def near_miss(seed):
    rng = np.random.default_rng(seed)
    r = int(rng.choice([1, 2, 3, 4], p=[0.45, 0.3, 0.15, 0.1]))  # a larger one takes far longer
    complex_, single = bool(rng.integers(2)), rng.random() < 0.4
    kind, multiplicity = KINDS[rng.integers(len(KINDS))], int(rng.integers(1, 7))
    distance = 0.0 if rng.random() < 0.15 else 10 ** rng.uniform(-7, -1)
    room = 14 if r == 1 else 8
    # A real zero off the axis comes with its conjugate, and merging ones have to be off it.
    paired = not complex_ and (kind == "merging" or rng.random() < 0.4)
    paired = paired and 2 * multiplicity + 2 <= room
    angle = rng.uniform(0.3, 2.8) if complex_ or paired else rng.choice([0, np.pi])

    zeros, claimed = [(1 - distance, angle)] * multiplicity, [(angle, multiplicity)]
    others = min(int(rng.integers(1, 3)), room // (1 + paired) - multiplicity)
    if kind == "beside a zero at its angle":
        zeros += [(1, angle)] * others
        claimed = [(angle, others + multiplicity * int(rng.integers(2)))]
    elif kind == "beside zeros elsewhere":
        elsewhere = angle + 10 ** rng.uniform(-1.5, -0.5) if complex_ or paired else np.pi - angle
        zeros += [(1, elsewhere)] * others
        claimed = [(elsewhere, others), *claimed[: rng.integers(2)]]
    elif kind == "merging" and (complex_ or paired):
        zeros = [(1, angle + k * distance) for k in range(multiplicity)]
    elif kind == "merging":
        zeros = [(1, angle)] * (multiplicity % 2) + [(1, angle + distance)] * (multiplicity // 2)
    elif rng.integers(2):
        claimed = [(angle, int(rng.integers(1, multiplicity + 1)))]

    H, turning = np.eye(r, dtype=np.clongdouble)[None], rng.integers(2)
    u = _draw(rng, r, complex_)
    for radius, at in zeros:
        u = u + turning * _draw(rng, r, complex_) / 2
        H = _times_zero(H, radius, at, u, complex_)
    taps = min(size for size in (5, 9, 15) if size >= len(H))
    for _ in range(taps - len(H)):  # the other zeros are well inside
        at = rng.uniform(0, 2 * np.pi) if complex_ else rng.choice([0, np.pi])
        H = _times_zero(H, rng.uniform(0, 0.7), at, _draw(rng, r, complex_), complex_)
    H = (np.tril(_draw(rng, (r, r), complex_), -1) / r + np.diag(rng.uniform(1, 2, r))) @ H
    H = H if complex_ else H.real

    P = np.stack([(H[: taps - k] @ H[k:].conj().mT).sum(axis=0) for k in range(taps)])
    double = np.dtype(complex if complex_ else float)
    P = P.astype((np.complex64 if complex_ else np.float32) if single else double)
    return NearMiss(P, H.astype(double), claimed, kind, multiplicity, distance)


def _draw(rng, shape, complex_):
    values = rng.normal(size=shape) + 1j * complex_ * rng.normal(size=shape)
    return values.astype(np.clongdouble)


def _times_zero(H, radius, angle, u, complex_):
    """`H (I - zero u u^H / z)`, and the same for the conjugate zero if a real H needs it."""
    projector = np.outer(u, u.conj()) / (u.conj() @ u)
    if not complex_ and angle in (0, np.pi):
        points = [np.longdouble(1 if angle == 0 else -1)]
    else:
        point = np.exp(1j * np.longdouble(angle))
        points = [point] if complex_ else [point, point.conj()]
    for point in points:
        H = np.concatenate([H, 0 * H[:1]])
        H[1:] -= radius * point * (H[:-1] @ projector)
    return H


def sharing_its_zeros(P, count):
    """Problems shaped like `P` that all have a double zero at -1, to put beside it in a batch."""
    rng, (taps, r, _) = np.random.default_rng(0), P.shape
    H = np.zeros((count, taps, r, r))
    H[:, 0], H[:, 1:-2] = np.eye(r), rng.normal(size=(count, taps - 3, r, r)) / (3 * taps * r)
    for _ in range(2):
        H[:, 1:, 0] = H[:, 1:, 0] + H[:, :-1, 0]
    lags = [(H[:, : taps - k] @ H[:, k:].mT).sum(axis=1) for k in range(taps)]
    return np.stack(lags, axis=1).astype(P.dtype)
