"""Filters for `minimum_phase`, each with the first tap that Jensen's equality demands."""

import numpy as np
import pywt
import scipy.signal
from numpy.polynomial.polynomial import polypow

WINDOWS = ["hamming", "hann", "blackman", "blackmanharris", ("kaiser", 6), ("kaiser", 14)]


def ricker(half, step=0.157):
    a = (step * np.arange(-half, half + 1)) ** 2
    return (1 - 2 * a) * np.exp(-a)


def with_zeros_outside(rng):
    """An exact integer filter with multiple zeros on the circle, and its minimum-phase form."""
    for _ in range(100):
        length = int(rng.choice([2, 2, 3, 4, 5, 8]))
        h = g = polypow(np.ones(length), int(rng.integers(1, 2 + 44 // length)), 100)
        for _ in range(rng.integers(1, 4)):
            small = int(rng.integers(1, 21))
            pair = np.array([small, rng.choice([-1, 1, 1]) * (small + rng.integers(1, 4))], float)
            h, g = np.convolve(h, pair[:: rng.choice([-1, 1, 1])]), np.convolve(g, pair[::-1])
        if abs(h).max() < 2 ** rng.choice([24, 53]):
            break
    return h, g * np.sign(g[0])


def sample(seed):
    """The kind, the taps, and the exact answer if a closed form gives it."""
    rng = np.random.default_rng(seed)
    kind, true = ["window", "Remez", "CIC or binomial", "negligible tails"][seed % 4], None
    taps, edge = 2 * int(rng.integers(5, 80)) + 1, rng.uniform(0.1, 0.6)
    if kind == "window":
        window = WINDOWS[rng.integers(len(WINDOWS))]
        h = scipy.signal.firwin(taps, edge, window=window, pass_zero=bool(rng.integers(2)))
    elif kind == "Remez":
        h = scipy.signal.remez(taps, [0, edge, edge + rng.uniform(1, 4) / taps, 1], [1, 0], fs=2)
    elif kind == "CIC or binomial":
        h, true = with_zeros_outside(rng)
    elif rng.integers(4):
        t = np.arange(taps) - taps // 2
        bell = np.exp(-((t / rng.uniform(2, 9)) ** 2))
        h = [ricker(taps // 2, edge / 2), bell, bell * np.cos(edge * t)][rng.integers(3)]
    else:
        order = int(rng.integers(2, 21))
        h, true = (np.array(pywt.Wavelet(f"db{order}").filter_bank[k]) for k in (0, 2))
    if rng.integers(2):
        single = h.astype(np.float32)
        h, true = single, true if (single == h).all() else None
    return kind, h, true


def mean_log_magnitude(h, points=2**18):
    """By the trapezoid rule in extended precision, on a grid that misses the usual zeros."""
    turned = h.astype(np.longdouble) * np.exp(
        -0.7j * np.arange(len(h)).astype(np.longdouble) / points
    )
    magnitude = abs(np.fft.fft(turned, points))
    return float(np.log(magnitude[magnitude > 0]).mean())
