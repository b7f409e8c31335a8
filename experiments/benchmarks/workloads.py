"""Random problems whose answers are known."""

import numpy as np
import scipy.signal

from tests import references
from tests.riccati_cases import random_system

# Each shape is (batch, r, n).
SHAPES = [(4096, 2, 3), (512, 4, 8), (32, 16, 8), (16, 2, 128)]
GAUSSIAN_SHAPES = [
    (4096, 2, 3),
    (256, 4, 8),
    (16, 4, 30),
    (32, 1, 100),
    (8, 16, 8),
    (2, 2, 128),
    (1, 64, 10),
]


def factors(batch: int, r: int, n: int, seed: int = 0) -> np.ndarray:
    """Minimum-phase factors with `C_0 = I`.

    Up to degree 8, a product of n terms `I + A z^-1` with `|A| = 0.9`. Beyond that, Gaussian taps
    scaled so that `|H - I|` peaks at 0.9 on the circle.
    """
    rng = np.random.default_rng(seed)
    H = np.zeros((batch, n + 1, r, r))
    if n > 8:
        H[:, 1:] = rng.normal(size=(batch, n, r, r))
        for one in H:
            one *= 0.9 / np.linalg.norm(np.fft.rfft(one, 16 * n, axis=0), 2, axis=(1, 2)).max()
    H[:, 0] = np.eye(r)
    for _ in range(n if n <= 8 else 0):
        A = rng.normal(size=(batch, 1, r, r))
        H[:, 1:] += H[:, :-1] @ (0.9 * A / np.linalg.norm(A, 2, axis=(2, 3), keepdims=True))
    return H


def gaussian_products(batch: int, r: int, n: int, seed: int = 0) -> np.ndarray:
    """`H H*` for standard normal coefficients. The zeros crowd toward the circle."""
    return references.product(np.random.default_rng(seed).normal(size=(batch, n + 1, r, r)))


def definite_products(batch: int, r: int, n: int) -> np.ndarray:
    """`H H* + I` for such coefficients, whose Toeplitz matrices are well conditioned."""
    P = gaussian_products(batch, r, n)
    P[:, 0] += np.eye(r)
    return P


def riccati_equations(batch: int, n: int, m: int) -> list[np.ndarray]:
    """A, B, Q and R of random systems with n states and m inputs."""
    systems = [random_system(seed, n, m)[:4] for seed in range(batch)]
    return [np.stack(part) for part in zip(*systems, strict=True)]


def near_circle(batch: int, r: int, n: int, distance: float, complex_: bool) -> np.ndarray:
    """Minimum-phase factors with one zero at this distance from the circle, and the rest far."""
    rng = np.random.default_rng(0)

    def one() -> np.ndarray:
        direction = np.exp(1j * rng.uniform(0, np.pi)) if complex_ else rng.choice([-1.0, 1.0])
        near = references.zero_factor(rng, r, (1 - distance) * direction, complex_)
        far = references.stable_factor(rng, r, n - 1, complex_) * 0.9 ** np.arange(n)[:, None, None]
        return references.canonical(references.multiply(far, near))

    return np.stack([one() for _ in range(batch)])


def sa4_family() -> np.ndarray:
    members = references.sa4_family(np.linspace(3, 12, 4096))
    return np.stack([references.canonical(H) for H in members])


def flat_at_pi() -> np.ndarray:
    """Scalar filters of eight taps with a zero of order four at -1."""
    flat = np.poly([-1] * 4)[:, None, None]
    return np.stack([references.multiply(flat, H) for H in references.stable_batch(0, 4096, 1, 3)])


def random_angles() -> np.ndarray:
    """Complex factors with r = 3 and n = 4, and with one double zero and two simple ones."""
    return np.stack([references.with_zeros(seed, 3, 4, [2, 1, 1], True) for seed in range(1024)])


DEGENERATE = {
    "4,096 of SA4's family": sa4_family,
    "4,096 scalar filters, flat at -1": flat_at_pi,
    "1,024 with r = 3, at random angles": random_angles,
}


def fir_filters(taps: int) -> dict[str, np.ndarray]:
    """Lowpass, highpass and bandpass filters by four windows and by the Remez exchange."""
    cutoffs = {"lowpass": 0.2731, "highpass": 0.6, "bandpass": [0.2, 0.45]}
    filters = {
        f"{name} {kind}": scipy.signal.firwin(taps, cutoff, window=window, pass_zero=kind)
        for name, window in {
            "Hamming": "hamming",
            "Hann": "hann",
            "Blackman": "blackman",
            "Kaiser": ("kaiser", 10),
        }.items()
        for kind, cutoff in cutoffs.items()
    }
    gap = min(0.1, 4 / taps)
    for kind, gains, edges in (
        ("lowpass", [1, 0], [0.2, 0.2 + gap]),
        ("highpass", [0, 1], [0.2, 0.2 + gap]),
        ("bandpass", [0, 1, 0], [0.15 - gap, 0.15, 0.3, 0.3 + gap]),
    ):
        filters[f"Remez {kind}"] = scipy.signal.remez(taps, [0, *edges, 0.5], gains, maxiter=100)
    return filters


def room_response(taps: int) -> np.ndarray:
    """Decaying noise with little power at high frequencies."""
    echoes = np.random.default_rng(0).normal(size=taps) * np.exp(-8 * np.arange(taps) / taps)
    return np.convolve(echoes, np.poly([-0.9] * 2))[:taps]


def complementary(degree: int) -> np.ndarray:
    """`1 - |h|^2` for a random `h` whose modulus peaks at one half."""
    h = np.random.default_rng(0).normal(size=degree + 1)
    h *= 0.5 / np.abs(np.fft.rfft(h, 16 * degree)).max()
    return np.eye(1, degree + 1)[0] - scipy.signal.correlate(h, h)[degree:]
