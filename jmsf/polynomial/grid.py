"""Between lags and samples on an FFT grid."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_count
from jmsf.core.messages import Message, option


def unfolded(half: Array, n_fft: int, axis: int = -1) -> Array:
    """Samples of real data on the whole `fft` grid, from those on the `rfft` grid."""
    xp = namespace(half)
    mirror = xp.flip(xp.slice_in_dim(half, 1, (n_fft + 1) // 2, axis=axis), axis).conj()
    return xp.concatenate([half, mirror], axis)


class Grid(NamedTuple):
    """NumPy's `fft` grid, or its `rfft` grid. Samples have shape (r, r, problems, frequencies)."""

    n_fft: int
    one_sided: bool

    @classmethod
    def of(cls, spectrum: Array, n_fft: int | None) -> "Grid":
        """The grid of a user's spectrum, of shape (..., frequencies, r, r)."""
        frequencies = spectrum.shape[-3]
        if n_fft is None:
            return cls(frequencies, one_sided=False)
        n_fft = as_count(n_fft, "n_fft")
        if frequencies != n_fft // 2 + 1:
            raise ValueError(
                Message(
                    "With ",
                    option("n_fft", n_fft),
                    f", S must have the {n_fft // 2 + 1} rfft frequencies, "
                    f"but it has {frequencies}. Omit ",
                    option("n_fft"),
                    " for a two-sided spectrum.",
                )
            )
        return cls(n_fft, one_sided=True)

    @property
    def frequencies(self) -> int:
        return self.n_fft // 2 + 1 if self.one_sided else self.n_fft

    def to_lags(self, samples: Array) -> Array:
        fft = namespace(samples).fft
        return fft.irfft(samples, self.n_fft) if self.one_sided else fft.ifft(samples)

    def to_samples(self, lags: Array) -> Array:
        fft = namespace(lags).fft
        return (fft.rfft if self.one_sided else fft.fft)(lags, self.n_fft)

    def weigh_lags(self, samples: Array, weights: np.ndarray) -> Array:
        return self.to_samples(self.to_lags(samples) * weights.astype(samples.real.dtype))

    def causal_part(self, samples: Array, weights: np.ndarray | float = 1) -> Array:
        """The positive lags, and half of those that are their own mirror image."""
        lags = np.arange(self.n_fft)
        mirrored = 2 * lags % self.n_fft == 0
        return self.weigh_lags(samples, weights * np.where(mirrored, 0.5, 2 * lags < self.n_fft))
