"""Say why a sampled spectrum has no trustworthy factor, and what to try."""

import numpy as np

from jmsf.backends.dispatch import adjoint
from jmsf.core.messages import Message, Remedy, option
from jmsf.core.overflow import describe_overflow, describe_underflow
from jmsf.factorization.solution import Status
from jmsf.polynomial.grid import Grid
from jmsf.spectra.upsampling import wrapping
from jmsf.spectra.validation import has_halved_ends, looks_one_sided

_N_FFT, _TOLERANCE = option("n_fft"), option("tolerance")
_AS_POLYNOMIAL = Remedy(
    "use from_spectrum and factorize", "give its coefficients to jmsf factorize"
)
_ACCEPT = Message(" Raise ", _TOLERANCE, " to accept the result as it is.")


def describe_spectrum_failure(
    S: np.ndarray, status: int, error: float, grid: Grid, channels: np.ndarray | None = None
) -> str:
    """One message for one spectrum of shape (frequencies, r, r), with these `channels`."""
    labels = np.arange(S.shape[-1]) if channels is None else channels
    if status == Status.NOT_FINITE:
        first = np.argwhere(~np.isfinite(S))[0, 0]
        return f"S contains NaN or inf, first in frequency bin {first}."
    power = (np.abs(np.diagonal(S, 0, 1, 2)) / len(S)).sum(axis=0)
    if message := describe_underflow(power, "S"):
        return message
    if power.all() and power.max() ** 0.5 / power.min() ** 0.5 > np.finfo(S.dtype).max / len(S):
        return describe_overflow("The transfer function between such unlike channels", S)
    if status == Status.SINGULAR and not power.all():
        return f"S is singular: channel {labels[power.argmin()]} is zero. Drop it."
    scale = np.sqrt(np.where(power > 0, power, 1))
    scaled = S / scale[:, None] / scale
    if status == Status.NOT_HERMITIAN:
        return _describe_asymmetry(scaled, grid)
    if status in (Status.INDEFINITE, Status.SINGULAR):
        return _describe_singularity(scaled, status, grid, labels)

    samples = np.moveaxis(scaled, 0, -1)[:, :, None]
    one_sided = grid.one_sided or looks_one_sided(samples)[0]
    half = samples if one_sided else samples[..., : len(S) // 2 + 1]
    likely = grid if grid.one_sided or not one_sided else Grid(2 * len(S) - 2, True)
    if has_halved_ends(half, likely)[0]:
        return Message(
            "S has its end bins at half the level of their neighbours. That is SciPy's one-sided "
            "scaling in welch and csd, which doubles every bin but those at zero and at Nyquist. "
            "Halve the other bins and pass ",
            _N_FFT,
            ", or estimate with return_onesided=False.",
        )
    if one_sided and not grid.one_sided:
        return Message(
            "S looks like the one-sided spectrum of real data, as it does not join up around the "
            "circle. If so, pass ",
            _N_FFT,
            f" ({2 * len(S) - 2} or {2 * len(S) - 1}). If it is "
            "two-sided, its grid is too coarse: use a finer one, or raise ",
            _TOLERANCE,
            ".",
        )
    outcome = "stalled" if status == Status.STALLED else f"has an error of about {error:.1g}"
    if wrapping(samples, grid)[0].item():
        return Message(
            f"S is singular, or nearly so, at some frequency, and on the finest grid the iteration "
            f"{outcome}. For a moving average ",
            _AS_POLYNOMIAL,
            ". For a filtered "
            "recording, add a floor to the diagonal of S, such as 1e-10 of its peak, or lower the "
            "sampling rate until no band is empty.",
            _ACCEPT,
        )
    return Message(
        f"The grid of {grid.n_fft} frequencies is too coarse for S, and the answer {outcome}. "
        "If S is an estimate, pad its segments with zeros to twice their length, as "
        "jmsf.cross_spectrum does; longer segments do not help. If it comes from a model, use a "
        "finer grid. S must cover the whole circle, or 0 to Nyquist with ",
        _N_FFT,
        ": one band will not do.",
        _ACCEPT,
    )


def _describe_asymmetry(S: np.ndarray, grid: Grid) -> str:
    skew = np.abs(S - adjoint(S)).max(axis=(1, 2))
    if grid.one_sided and skew.max() <= np.abs(S[[0, -1]].imag).max() / 2:
        return Message(
            "With ",
            option("n_fft", grid.n_fft),
            ", S must be real at frequency zero, and at Nyquist's if that "
            "is even, but it is not. Check whether ",
            _N_FFT,
            " is odd, or omit it for complex data.",
        )
    return f"S is not Hermitian in frequency bin {skew.argmax()}. Check the order of the axes."


def _describe_singularity(S: np.ndarray, status: int, grid: Grid, labels: np.ndarray) -> str:
    values = np.linalg.eigvalsh(S)
    worst = int(values[:, 0].argmin())
    place = f"frequency bin {worst} ({2 * worst / grid.n_fft:.4g} pi rad/sample)"
    if status == Status.INDEFINITE:
        return f"S is indefinite: in {place} it has an eigenvalue of {values[worst, 0]:.1e}."
    r, rounding = S.shape[-1], float(np.finfo(values.dtype).eps) ** 0.75
    ranks = (values > rounding * values[:, -1:]).sum(axis=1)
    if np.median(ranks) < r:
        variances, directions = np.linalg.eigh(S.mean(axis=0))
        if variances[0] < rounding * variances[-1]:
            channels = labels[np.abs(directions[:, 0]) > 1e-3].tolist()
            return (
                f"S is singular at every frequency: channels {channels} are linearly dependent, "
                "as with a duplicated channel or an average reference. Drop one of them."
            )
        return (
            f"S is singular: it has rank {int(np.median(ranks))} for {r} channels, as when there "
            "are fewer trials (or segments, or tapers) than channels. Average more of them."
        )
    if worst == 0:
        return (
            "S is singular in the DC bin, at frequency zero, as after demeaning each trial. Remove "
            "only the overall mean, or fill the bin in from its neighbour: S[0] = S[1].real."
        )
    return Message(f"S is singular in {place}. For a polynomial spectrum ", _AS_POLYNOMIAL, ".")
