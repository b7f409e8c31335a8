"""Find one minimum-phase filter on the host, by reflecting the zeros that are outside the circle.

No step squares the filter, so no stopband is too deep. Zeros are given as `a = 1 / z`.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.fft
from numpy.polynomial.polynomial import polyder, polyval

from jmsf.backends.dispatch import adjoint
from jmsf.core.arrays import AnyArray
from jmsf.core.limits import MAX_DENSE_UNKNOWNS, MAX_LIFTED_TAPS, MAX_STRUCTURED_WIDTH
from jmsf.factorization.noise import Noise
from jmsf.factorization.resolve import resolve
from jmsf.factorization.solution import Status
from jmsf.filters.multiple_zeros import divided, multiple_zeros
from jmsf.polynomial import reflection
from jmsf.polynomial.products import product_of
from jmsf.polynomial.roots import determinant_zeros, scalar_roots
from jmsf.polynomial.triangular import canonical

# The magnitude may change by this share of its level nearby, which is 0.01 dB. That tolerance is
# then held between two shares of the peak, of which the lower is what rounding leaves in long sums.
_OF_THE_LEVEL, DEEPEST, LOOSEST = 1e-3, 1e-12, 1e-6
_DENSITY = 8  # points of the grid for each tap
_JENSEN = 1e-6  # the tolerance in the logarithm of the first tap
_FEWEST_POINTS = 2**15
_DECAY = 25  # a zero on the circle aliases by exp(-25) when the grid's radius is exp(25 / points)
_BELOW_ROUNDING = np.log(1e6)  # how much lower than its rounding a smooth stopband may really be
_LAST_PLACES = 16  # by which the taps' rounding and the FFT's move a sample
_PASSES = 4  # over a matrix's zeros; one is enough unless some are multiple
_ROUNDING = 1e-11  # of a matrix filter's norm, since published taps often have twelve digits
_UNSCATTERED = 1e-9  # the most by which rounding to twelve digits moves a simple zero


@np.errstate(all="ignore")
def minimum_phase_of(H: np.ndarray) -> np.ndarray | None:
    """For one filter in double precision. None if no answer passes the checks."""
    if not np.isfinite(H).all():
        return None
    if not H.any():
        return H
    scale = np.abs(H).max(axis=(0, 2), keepdims=True)
    H = H / np.where(scale > 0, scale, 1)
    for G, regular in _of_scalar(H[:, 0, 0]) if H.shape[-1] == 1 else _of_matrix(H):
        if keeps_magnitude(H, G) and (regular is None or meets_jensen(regular)):
            return scale * G
    return None


# Each candidate comes with the part of it whose phase is still to be checked.
Candidates = Iterator[tuple[np.ndarray, np.ndarray | None]]


def _of_scalar(given: np.ndarray) -> Candidates:
    # End taps below rounding would put zeros at the origin and at infinity, and spoil the others.
    kept = np.flatnonzero(np.abs(given) > np.finfo(float).eps / 16)
    h = given[kept[0] : kept[-1] + 1]
    for G, regular in itertools.chain.from_iterable(_by_zeros(h, f) for f in _root_finders(len(h))):
        yield np.pad(G, ((0, len(given) - len(h)), (0, 0), (0, 0))), regular
    yield from _by_factorization(given[:, None, None])


def _by_zeros(h: np.ndarray, find: Callable[[np.ndarray], np.ndarray | None]) -> Candidates:
    if (zeros := find(h)) is None:
        return
    rest = divided(h, multiples := multiple_zeros(h, 1 / zeros))
    if len(rest) == len(h):
        yield from ((G, G) for G in _ways_to_reflect(h, zeros))
    elif (others := find(rest)) is not None:
        regular = next(filter(meets_jensen, _ways_to_reflect(rest, others)), rest[:, None, None])
        yield from ((G, regular) for G in _ways_to_reflect(h, others))
        # After a very long division the quotient has the right number of zeros outside, but in the
        # wrong places. So take that many of the filter's own zeros, and choose those that its
        # rounding blurs the least.
        if (own := scalar_roots(h)) is not None:
            own = own[np.abs(own) < 1]
            blur = polyval(abs(own), abs(h)) / abs(polyval(own, polyder(h)))
            own = own[np.argsort(blur)[: (np.abs(others) < 1).sum()]]
            for G in _ways_to_reflect(h, own):
                if all(zero.is_a_zero_of(G[:, 0, 0]) for zero in multiples):
                    yield G, regular


def _ways_to_reflect(h: np.ndarray, zeros: np.ndarray) -> Iterator[np.ndarray]:
    H = h[:, None, None]
    rounding = np.finfo(float).eps * np.abs(h).sum()
    on_circle = [
        0 < 1 - abs(a) < _UNSCATTERED and reflection.is_scatter(H, a, rounding) for a in zeros
    ]
    outside = zeros[(np.abs(zeros) < 1) & ~np.array(on_circle, bool)]
    yield _in_the_form_of(H, _reflected_in_turn(H.astype(complex), outside))
    # Polishing each in turn tears a cluster apart, which has to move as a whole.
    yield _reflected_together(h, zeros[np.abs(zeros) < 1])[:, None, None]


def _root_finders(taps: int) -> Iterator:
    if reflection.LONGEST_BY_EIGENVALUES < taps <= MAX_LIFTED_TAPS:
        yield scalar_roots
    if taps <= MAX_DENSE_UNKNOWNS:
        # These are the zeros of one nearby filter, so that even the members of a cluster agree.
        yield lambda h: determinant_zeros(h[::-1])
        yield lambda h: np.roots(h[::-1])  # balanced, which suits taps that fall off steeply


def _reflected_together(h: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """`h` times the allpass filter that moves each of these zeros to `1 / conj(a)`."""
    points = scipy.fft.next_fast_len(2 * len(h))
    # The grid is turned, so that it misses the angles at which filters put their zeros.
    turn = np.exp(-0.618j * np.pi / points * np.arange(len(h)))
    delays = np.exp(-2j * np.pi * (np.arange(points) + 0.309) / points)
    samples = scipy.fft.fft(h * turn, points)
    for a in zeros:
        gap = delays - a
        samples *= delays * gap.conj() / gap
    g = scipy.fft.ifft(samples)[: len(h)] / turn
    if np.isrealobj(h):
        return g.real * np.copysign(1, g[0].real)
    return np.append(abs(g[0]), g[1:] * np.exp(-1j * np.angle(g[0])))


def _of_matrix(H: np.ndarray) -> Candidates:
    taps, r, _ = H.shape
    rounding = _ROUNDING * np.linalg.norm(H)
    rank = (gains(H, 4 * taps + 1).max(axis=0) > rounding).sum()
    if rank < r:
        yield from _of_tall(H, rank, rounding)
    if rank < r or taps * r > 2 * MAX_STRUCTURED_WIDTH:
        yield from _by_factorization(H)
        return
    G, zeros = H.astype(complex), determinant_zeros(H[::-1])
    if any(abs(abs(a) - 1) > _UNSCATTERED and reflection.is_scatter(H, a, rounding) for a in zeros):
        yield from _past_multiple_zeros(H, zeros)
    for _ in range(_PASSES):
        G = _reflected_in_turn(G, zeros)
        turned = _in_the_form_of(H, G)
        yield turned, turned
        zeros = determinant_zeros(G[::-1])
    yield from _by_factorization(H)


def _of_tall(H: np.ndarray, rank: int, rounding: float) -> Candidates:
    """Candidates for a filter whose columns are constant combinations of `rank` of them."""
    taps, r, _ = H.shape
    _, sizes, rows = np.linalg.svd(H.reshape(-1, r), full_matrices=False)
    if sizes[rank] > rounding or taps * rank > 2 * MAX_STRUCTURED_WIDTH:
        return
    turned = (H @ adjoint(rows[:rank])).astype(complex)
    mixed = np.random.default_rng(0).normal(size=(rank, r))
    for _ in range(_PASSES):
        # Its zeros are among those of any square filter that is mixed from its rows.
        zeros = reflection.reciprocal_zeros(mixed @ turned)
        outside = [a for a in ([] if zeros is None else zeros) if _is_outside(turned, a, rounding)]
        if zeros is not None and not outside:
            yield np.pad(_in_the_form_of(H, turned), ((0, 0), (0, 0), (0, r - rank))), None
            return
        for a in outside:
            if _is_outside(turned, a, rounding):  # the square may have had it more often
                turned = _reflected_in_turn(turned, np.array([a]))


def _is_outside(G: np.ndarray, a: complex, rounding: float) -> bool:
    """Whether a tall filter has a zero there, outside the circle by more than its scatter."""
    is_zero = abs(a) < 1 and reflection.least_gain(G, reflection.polished(G, a)) <= rounding
    return is_zero and not reflection.is_scatter(G, a, rounding)


def _past_multiple_zeros(H: np.ndarray, zeros: np.ndarray) -> Candidates:
    """Candidates for a matrix with multiple zeros on the circle, which must stay where they are."""
    taps, r, _ = H.shape
    determinant = scipy.fft.ifft(np.linalg.det(scipy.fft.fft(H, (taps - 1) * r + 1, axis=0)))
    kept = np.flatnonzero(np.abs(determinant) > _ROUNDING * np.abs(determinant).max() / 1e3)
    determinant = determinant[kept[0] : kept[-1] + 1]
    if len(rest := divided(determinant, multiple_zeros(determinant, 1 / zeros))) < len(determinant):
        others = np.append(np.zeros(kept[0]), determinant_zeros(rest[::-1]))
        G = _in_the_form_of(H, _reflected_in_turn(H.astype(complex), others))
        outside = others[(others != 0) & (np.abs(others) < 1)]
        yield G, _reflected_together(rest, outside)[:, None, None]
    yield from _by_factorization(H)


def _reflected_in_turn(G: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    for a in sorted(zeros[np.abs(zeros) < 1], key=abs):
        G = reflection.reflected_inward(G, reflection.polished(G, a))
    return G


def _in_the_form_of(H: np.ndarray, G: np.ndarray) -> np.ndarray:
    return canonical(G) if np.iscomplexobj(H) else canonical(G).real


def _by_factorization(H: np.ndarray) -> Candidates:
    outcome = resolve(product_of(H), Noise.of(None, float))
    if outcome.status <= Status.UNRESOLVED:
        # The search has checked the phase, where imposed zeros or a lost rank defeat Jensen's test.
        checked = outcome.status == Status.SUCCESS and (outcome.zeros or outcome.rank < H.shape[1])
        yield outcome.factor, None if checked else outcome.factor[..., : outcome.rank]


def keeps_magnitude(H: np.ndarray, G: np.ndarray) -> bool:
    """Whether `G G* = H H*`, in each stopband too."""
    from scipy.ndimage import maximum_filter1d  # here, so that importing jmsf does not wait for it

    if not np.isfinite(G).all():
        return False
    before, after = (gains(A, _DENSITY * len(H) + 1) for A in (H, G))
    level = maximum_filter1d(before, 2 * _DENSITY, axis=0, mode="wrap")
    tolerance = np.clip(_OF_THE_LEVEL * level, DEEPEST * before.max(), LOOSEST * before.max())
    P = product_of(H)
    same_product = np.abs(product_of(G) - P).max() <= LOOSEST * np.abs(P).max()
    return bool(same_product and (np.abs(after - before) <= tolerance).all())


def meets_jensen(G: np.ndarray) -> bool:
    """Whether `log |det G_0|` is the mean of `log |det G|`, on a circle just outside the unit one.

    Each zero beyond that circle raises the mean.
    """
    points = scipy.fft.next_fast_len(max(_FEWEST_POINTS // G[0].size, 8 * _DENSITY * len(G)))
    damping = np.exp(-_DECAY / points * np.arange(len(G)))
    samples = gains(G * damping[:, None, None], points)
    rounding = _LAST_PLACES * np.finfo(float).eps * np.linalg.norm(G)
    # Where G is near its own rounding the logarithm is less certain, and below it hardly known.
    doubts = np.where(samples > rounding, np.log1p(rounding / samples), _BELOW_ROUNDING)
    tolerance = _JENSEN + doubts.sum(axis=1).mean()
    samples = np.maximum(samples, rounding / _LAST_PLACES)
    first = np.log(np.linalg.svd(G[0], compute_uv=False)).sum()
    return bool(np.log(samples).sum(axis=1).mean() - first <= tolerance)


def gains(H: AnyArray, points: int) -> np.ndarray:
    """The singular values around the circle, (points, columns)."""
    samples = scipy.fft.fft(H, points, axis=0)
    if H.shape[-1] == 1:
        return np.linalg.norm(samples, axis=1)
    return np.linalg.svd(samples, compute_uv=False)
