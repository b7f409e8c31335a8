"""Find the arcs of the circle where P is singular to its noise, and the zeros that each holds.

Noise scatters a multiple zero of det P into a cluster of simple ones. No member is accurate, but
the cluster's count and its power sums are. Those suggest angles and multiplicities, and a fit then
grows the Jordan chains at each angle for as long as P allows.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jmsf.backends.batched_linalg import Lanes, to_lane
from jmsf.factorization.degenerate.frames import Zero, without_conjugates
from jmsf.factorization.noise import Noise
from jmsf.factorization.solvers.structured.conditions import apply_rows, conditions_at, moved
from jmsf.factorization.solvers.structured.pattern import Group
from jmsf.polynomial import circle
from jmsf.polynomial.jacobian import as_reals
from jmsf.polynomial.roots import determinant_zeros
from jmsf.runtime.timing import Work, spend

# A pencil's eigenvalues take as long as so many matrix products of its size.
_EIGENVALUES = 300
_OFFSETS = np.geomspace(1e-9, np.pi, 128)
_MOST_ZEROS_PER_CLUSTER = 4  # Prony's method loses its digits on more
_MAX_FITS = 40  # a generous bound, since a fit ends when it stops improving
TOLERANCE = 3  # violations of up to this many times the noise are expected
# A second try allows this many times the noise, for the rounding in a long chain's conditions. That
# is safe, because the judge still checks the factor's residual.
_LEEWAY = 1000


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


class Site(NamedTuple):
    """A cluster, and the highest single zero that P has at its centre."""

    cluster: Cluster
    zero: Zero


def sites_of(P: np.ndarray, clusters: list[Cluster], noise: Noise) -> list[Site]:
    """One for each cluster, or for each mirrored pair of them."""
    real, sites = np.isrealobj(P), []
    for cluster in clusters:
        if real and cluster.is_paired() and np.sin(cluster.angle) < 0:
            continue
        # Noise throws the members of a very high zero out of its wide cluster, uncounted.
        is_wide = cluster.radius * len(P) >= 1
        most = 2 * (len(P) - 1) * P.shape[-1] if is_wide else len(cluster.members)
        zero = _grow(P, cluster.centre(real), most, cluster.radius, TOLERANCE * noise.level)
        sites.append(Site(cluster, zero))
    return sites


def find_zeros(P: np.ndarray, sites: list[Site], noise: Noise, partial: bool) -> list[Zero] | None:
    """The zeros of P on the circle. None if some cluster has no explanation.

    A `partial` one will do if so asked: a single zero, with the cluster's other members near it.
    """
    zeros: list[Zero] = []
    for site in sites:
        if (found := _explain(P, *site, noise, partial)) is None:
            return None
        if np.isrealobj(P):
            found = without_conjugates(found, site.cluster.is_paired())
        zeros += found
    return zeros


def _explain(
    P: np.ndarray, cluster: Cluster, zero: Zero, noise: Noise, partial: bool
) -> list[Zero] | None:
    """The zeros of P in a cluster. None if they leave some of its members unexplained."""
    members, mean = len(cluster.members), cluster.centre(np.isrealobj(P))
    if zero.group.multiplicity >= (1 if partial else max(members, 1)):
        return [zero]
    if not zero.group.chains and circle.smallest(P, np.array(mean)) > 0 and members <= 2:
        return []  # near the circle, but measurably off it

    for tolerance in (TOLERANCE * noise.level, max(noise.limit, _LEEWAY * noise.level)):
        fewest = 1 if tolerance > TOLERANCE * noise.level else 2  # `zero` was the try at one
        for count in range(fewest, min(members // 2, _MOST_ZEROS_PER_CLUSTER) + 1):
            zeros = [_grow(P, *node, cluster.radius, tolerance) for node in cluster.split(count)]
            if sum(zero.group.multiplicity for zero in zeros) == members:
                return zeros
    return None if zero.group.chains else []


def _grow(P: np.ndarray, angle: float, most: int, reach: float, tolerance: float) -> Zero:
    """The longest chains that P has within `reach` of `angle`, up to `most` vectors in all.

    They grow by two vectors at a time, since a semidefinite P has chains of even length only.
    """
    coefficients, zero = to_lane(circle.two_sided(P)), Zero.at(angle)
    count = int((circle.eigenvalues(P, np.array(angle)) <= tolerance**0.5).sum())
    while count := min(count, (most - zero.group.multiplicity) // 2):
        trial, violation = _fit(zero.extended(coefficients, count), coefficients, reach, tolerance)
        if violation <= tolerance:
            zero = trial
        else:
            count -= 1
    return _fit(zero, coefficients, reach, tolerance / 10)[0] if zero.group.chains else zero


def _fit(zero: Zero, coefficients: Lanes, reach: float, goal: float) -> tuple[Zero, float]:
    """Gauss-Newton on the angle and the frames. Returns the best zero and its violation."""
    best, least, start = zero, np.inf, zero.angle
    for _ in range(_MAX_FITS):
        spend(_fit_work(zero.group, *coefficients.shape[1:3]))
        rows, slopes = conditions_at(coefficients, zero.place, zero.group)
        violations = apply_rows(rows, coefficients)
        size = float(np.abs(violations).max())
        progress = size < 0.7 * least
        if size < least:
            best, least = zero, size
        if size <= goal or not progress:
            break
        jacobian = as_reals(slopes()[..., 0, 0].transpose(1, 2, 0))
        norms = np.linalg.norm(jacobian, axis=0) + np.finfo(float).tiny
        step = np.linalg.lstsq(jacobian / norms, -as_reals(violations).ravel())[0] / norms
        zero = zero._replace(place=moved(zero.place, step[:, None, None], zero.group))
        if not abs(zero.angle - start) <= reach:
            break
    return best, least


def _fit_work(group: Group, r: int, taps: int) -> Work:
    levels, equations = group.chains[-1], 2 * group.multiplicity * r
    unknowns = 1 + 2 * sum(nullity * (r - nullity) for nullity in group.nullities)
    entries = equations * r * taps * levels + unknowns * levels**2 * r**2
    solving = 100 * equations * unknowns**2
    return Work(20 + 10 * levels * min(r, 3), 20 * entries, in_libraries=solving)
