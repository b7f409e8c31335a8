"""Choose the wavelets among all orthogonal mixtures of the rows of a highpass filter.

They are the eigenvectors of a matrix that depends smoothly on the filters, so a small change of the
lowpass filter changes them little, even where it breaks the symmetry.

Let `A_c` hold the inner products of the wavelets with their mirror images about `c / 2`. Wavelets
are orthogonal to their shifts, so `(A_c^2 + p A_c) / 2` projects on those with that centre and the
parity `p`. That sorts them: the even ones first, and by their centres. Within one such class, and
in a bank with no symmetry, they are the principal components of Brownian motion, the largest
first. This is the mixture with the best coding gain for a smooth signal.
"""

import numpy as np
from jaxtyping import Float

from jmsf.backends.dispatch import matmul, namespace
from jmsf.banks.balancing import moment_rotation
from jmsf.banks.polyphase import as_rows
from jmsf.banks.symmetry import NEARLY_SYMMETRIC, Filters, Mirror, asymmetry, nearest_mirror
from jmsf.core.arrays import Values

Matrices = Float[Values, "*batch r r"]


def chosen_wavelets(
    lowpass: Filters, highpass: Filters, direction: Float[Values, "... r"]
) -> Filters:
    """The mixture of the rows of `highpass`, for a lowpass filter that keeps `direction`."""
    xp = namespace(lowpass, highpass)
    mirror = nearest_mirror(xp.stop_gradient(lowpass))
    variances = _brownian_covariance(highpass, moment_rotation(lowpass, direction))
    # The share is zero long before the nearest mirror changes, so the wavelets do not jump there.
    share = xp.maximum(1 - asymmetry(lowpass, mirror) / NEARLY_SYMMETRIC, 0)[..., None, None] ** 2
    order = xp.cond(
        (share > 0).any(),
        lambda: share * _by_symmetry(highpass, mirror, variances) + (1 - share) * variances,
        lambda: variances,
    )
    return matmul(xp.eigenvectors(-order).mT[..., None, :, :], highpass)


def with_leading_sign(highpass: Filters) -> Filters:
    """Each row's first entry above a tenth of the filter's largest is positive."""
    xp, rows = namespace(highpass), as_rows(highpass)
    is_large = abs(rows) > abs(rows).max(axis=(-2, -1), keepdims=True) / 10
    is_leading = is_large.argmax(axis=-1)[..., None] == np.arange(rows.shape[-1])
    is_negative = (is_leading & (rows < 0)).any(axis=-1)
    return xp.where(is_negative[..., None, :, None], -highpass, highpass)


def _brownian_covariance(highpass: Filters, prefilter: Matrices) -> Matrices:
    """The covariance of Brownian motion's details, with unit trace.

    Brownian motion is summed white noise, so a detail is that noise through the filter's running
    sum.
    """
    sums = as_rows(matmul(highpass, prefilter[..., None, :, :])).cumsum(axis=-1)
    total = (sums**2).sum(axis=(-2, -1), keepdims=True)
    return matmul(sums, sums.mT) / namespace(total).where(total > 0, total, 1)


def _by_symmetry(highpass: Filters, mirror: Mirror, variances: Matrices) -> Matrices:
    """A matrix whose eigenvalues sort the wavelets by parity, then by centre, then by variance.

    It is each class's part of the `variances`, raised above those of all later classes.
    """
    taps, r = highpass.shape[-3:-1]
    centres, each = np.arange(2 * taps - 1, dtype=np.int32)[:, None], highpass[..., None, :, :, :]
    mirror = Mirror(mirror.reflection[..., None, :, :], mirror.doubled_centres[..., None, :])
    odd = matmul(as_rows(each), as_rows(mirror.image(each, centres)).mT)
    odd = (odd + odd.mT) / 2
    even = matmul(odd, odd)
    places = (2 * (2 * taps - centres[..., None]) * np.eye(r)).astype(highpass.dtype)
    raised = variances[..., None, :, :] + places
    both = matmul(even, matmul(raised, even)) + matmul(odd, matmul(raised, odd))
    return (both / 2 + 2 * taps * odd).sum(axis=-3)
