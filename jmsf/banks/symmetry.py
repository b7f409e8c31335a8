"""Find the mirror symmetry of a filter's functions, from its coefficients.

If scaling function i is centred at `c_i / 2` and has the parity `s_i`, then entry (i, j) of tap k
is `s_i s_j` times that of tap `2 c_i - c_j - k`. The functions of a balanced bank may instead
mirror into one another, the first into the last.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jmsf.backends.dispatch import matmul, namespace
from jmsf.core.arrays import AnyArray, Values

Filters = Float[Values, "*batch taps r r"]

# The squared distance from the mirror image, over r. It leaves room for a truncated factor.
NEARLY_SYMMETRIC = 0.05**2


class Mirror(NamedTuple):
    """`phi_j(c_j - t) = sum_i reflection[i, j] phi_i(t)`, where `phi_j` is centred at `c_j / 2`."""

    reflection: Float[AnyArray, "*batch r r"]
    doubled_centres: Int[AnyArray, "*batch r"]

    def image(
        self,
        rows: Float[AnyArray, "*batch taps m r"],
        doubled_centres: Int[AnyArray, "... #m"] | int,
    ) -> Float[Values, "... taps m r"]:
        """The filter of functions built from `phi` by `rows`, each mirrored about its centre."""
        xp, taps = namespace(rows, *self), rows.shape[-3]
        sums = 2 * xp.asarray(doubled_centres)[..., None] - self.doubled_centres[..., None, :]
        source = sums[..., None, :, :] - np.arange(taps, dtype=np.int32)[:, None, None]
        picked = xp.take_along_axis(rows, xp.clip(source, 0, taps - 1), axis=-3)
        picked = xp.where((source >= 0) & (source < taps), picked, 0)
        return matmul(picked, self.reflection[..., None, :, :])

    def of_lowpass(self, lowpass: Float[AnyArray, "*batch taps r r"]) -> Filters:
        """The image of the scaling functions' own filter."""
        return self.image(matmul(self.reflection[..., None, :, :], lowpass), self.doubled_centres)

    def parity(self, row: Float[np.ndarray, "taps 1 r"], tolerance: float) -> tuple[int, int]:
        """+1, -1 or 0 for one function that is symmetric, antisymmetric or neither, and its `c`."""
        energy = row[:, 0] ** 2
        places = np.arange(len(row))[:, None] + self.doubled_centres / 2
        doubled_centre = round((energy * places).sum() / (energy.sum() or 1))
        image = self.image(row, doubled_centre)
        fits = [sign for sign in (1, -1) if np.abs(row - sign * image).max() <= tolerance]
        return (fits[0] if fits else 0), doubled_centre


def find_mirror(lowpass: Float[np.ndarray, "taps r r"], tolerance: float) -> Mirror | None:
    """How the scaling functions mirror, each into itself or else into one another."""
    for mirror in _candidates(lowpass):
        if np.abs(lowpass - mirror.of_lowpass(lowpass)).max() <= tolerance:
            return mirror
    return None


def nearest_mirror(lowpass: Filters) -> Mirror:
    """The same for filters that need not be symmetric, with no branch on their values."""
    xp, (own, exchanging) = namespace(lowpass), _candidates(lowpass)
    misses = [asymmetry(lowpass, mirror) for mirror in (own, exchanging)]
    is_own = misses[0] <= xp.maximum(misses[1], NEARLY_SYMMETRIC / 100)
    return Mirror(
        xp.where(is_own[..., None, None], own.reflection, exchanging.reflection),
        xp.where(is_own[..., None], own.doubled_centres, exchanging.doubled_centres),
    )


def asymmetry(lowpass: Filters, mirror: Mirror) -> Float[Values, "*batch"]:
    """The squared distance of an orthogonal filter from its mirror image, over r."""
    return ((lowpass - mirror.of_lowpass(lowpass)) ** 2).sum(axis=(-3, -2, -1)) / lowpass.shape[-1]


def doubled_centres(lowpass: Float[AnyArray, "*batch taps r r"]) -> Float[Values, "*batch r"]:
    """Twice the centre of each function's energy.

    The refinement equation makes each centre a weighted mean of the others', shifted by the taps.
    That fixed point is found by iteration.
    """
    xp, taps, energy = namespace(lowpass), lowpass.shape[-3], lowpass**2
    totals = energy.sum(axis=(-3, -1), keepdims=True)
    energy = energy / xp.maximum(totals, np.finfo(lowpass.dtype).tiny)
    places = np.arange(taps, dtype=lowpass.dtype)[:, None]
    moments, shares = (energy.sum(axis=-1) * places).sum(axis=-2), energy.sum(axis=-3) / 2
    centres = 2 * moments
    for _ in range(taps.bit_length() + 2):  # each step halves the error
        centres = moments + (shares * centres[..., None, :]).sum(axis=-1)
    return centres


def _candidates(lowpass: Float[AnyArray, "*batch taps r r"]) -> tuple[Mirror, Mirror]:
    xp, r, centres = namespace(lowpass), lowpass.shape[-1], doubled_centres(lowpass)
    identity, own = np.eye(r, dtype=lowpass.dtype), xp.rint(centres).astype(np.int32)
    common = xp.rint(centres.mean(axis=-1, keepdims=True)).astype(np.int32) + 0 * own
    # Entry (i, j) has the sign of s_i s_j, so each product passes s_0 = 1 on to further functions.
    overlaps = (lowpass * Mirror(identity, own).image(lowpass, own)).sum(axis=-3)
    links = xp.where(identity > 0, 1, overlaps + overlaps.mT)
    for _ in range(max(r - 2, 0).bit_length()):
        links = matmul(links, links) / r
    signs = xp.where(links[..., :1, :] < 0, -identity, identity)
    return Mirror(signs, own), Mirror(identity[::-1], common)
