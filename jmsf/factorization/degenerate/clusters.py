"""Find the arcs of the circle where P is singular to within its noise.

Noise scatters a multiple zero of det P into a cluster of simple ones. No member is accurate, but
the cluster's count and its power sums are.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.polynomial import circle
from jmsf.polynomial.roots import determinant_zeros
from jmsf.runtime.timing import Work, spend

_EIGENVALUES = 300  # times the cube of its width: what a pencil takes, in a product's operations
_OFFSETS = np.geomspace(1e-9, np.pi, 128)


class Cluster(NamedTuple):
    angle: float
    radius: float
    members: np.ndarray  # the zeros of det P inside, as complex angles from the centre

    def offsets(self, zeros: np.ndarray) -> np.ndarray:
        """Nonzero points of the plane as complex angles from the centre."""
        return -1j * np.log(zeros * np.exp(-1j * self.angle))

    def is_paired(self) -> bool:
        """Whether the arc is off the real axis, so that in a real P it has a mirror image."""
        return abs(np.sin(self.angle)) > np.sin(min(self.radius, np.pi / 2))

    def centre(self, real: bool) -> float:
        """The angle of the members' mean."""
        if real and not self.is_paired():
            return 0 if np.cos(self.angle) > 0 else np.pi
        return self.angle + (self.members.mean().real if len(self.members) else 0)

    def split(self, count: int) -> list[tuple[float, int]]:
        """Angles and multiplicities of `count` zeros with the members' power sums, if any fit."""
        sums = ((self.members[:, None] / self.radius) ** np.arange(2 * count)).sum(axis=0)
        hankel = scipy.linalg.hankel(sums[:count], sums[count - 1 :])
        nodes = scipy.linalg.eigvals(hankel[:, 1:], hankel[:, :-1])  # Prony's method
        gap = np.diff(np.sort(nodes.real)).min(initial=np.inf)
        if not ((np.abs(nodes) < 1) & (np.abs(nodes.imag) < gap / 4)).all():
            return []  # outside the cluster, or off the circle
        weights = np.linalg.lstsq(np.vander(nodes, count, increasing=True).T, sums[:count])[0]
        multiplicities = 2 * np.rint(weights.real / 2).astype(int)
        if (multiplicities <= 0).any() or multiplicities.sum() != len(self.members):
            return []
        return list(zip(self.angle + self.radius * nodes.real, multiplicities, strict=True))


def find_clusters(P: np.ndarray, threshold: float) -> list[Cluster]:
    """One cluster for each arc on which the smallest eigenvalue is below `threshold`."""
    spend(Work(in_libraries=_EIGENVALUES * (2 * (len(P) - 1) * P.shape[-1]) ** 3))
    zeros = determinant_zeros(circle.two_sided(P))
    zeros = zeros[zeros != 0]
    angles = np.angle(zeros)
    depths = circle.smallest(P, angles)
    clusters: list[Cluster] = []
    for angle in angles[np.argsort(depths)[: (depths <= threshold).sum()]]:
        if any(abs(circle.wrap(angle - known.angle)) <= known.radius for known in clusters):
            continue
        behind, ahead = (_reach(P, angle, direction, threshold) for direction in (-1, 1))
        arc = Cluster(angle + (ahead - behind) / 2, (ahead + behind) / 2, zeros)
        offsets = arc.offsets(zeros)
        clusters.append(arc._replace(members=offsets[np.abs(offsets) <= arc.radius]))
    return clusters


def _reach(P: np.ndarray, angle: float, direction: int, threshold: float) -> float:
    """How far from `angle` the smallest eigenvalue first exceeds `threshold`."""
    spend(Work(steps=10, operations=len(_OFFSETS) * (20 * len(P) + 100 * P[0].size)))
    above = circle.smallest(P, angle + direction * _OFFSETS) > threshold
    return float(_OFFSETS[above.argmax() if above.any() else -1])
