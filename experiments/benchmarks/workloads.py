"""Random problems whose answers are known."""

import numpy as np

SHAPES = [(4096, 2, 3), (512, 4, 8), (32, 16, 8), (16, 2, 128)]  # batch, r, n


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
