"""Pictures of banks, factors and decompositions. Each function returns a Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.typing import ArrayLike

from jmsf import analysis
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.core.arguments import as_numpy
from jmsf.factorization import bauer_rows
from jmsf.factorization.factorize import factorize
from jmsf.plot.panels import draw_cells, draw_functions, draw_panels, draw_responses, draw_zeros
from jmsf.polynomial.grid import Grid
from jmsf.polynomial.products import residual
from jmsf.polynomial.shapes import as_host_polynomial, with_blocks
from jmsf.runtime.fronts import publish, returning_jax
from jmsf.transforms.coefficients import Coefficients, Decomposition, as_bands

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = [
    "convergence",
    "decomposition",
    "functions",
    "overview",
    "rate_distortion",
    "responses",
    "spectra",
    "zeros",
]

_MOST_PANELS_A_SIDE = 16  # more are drawn as the cells of one panel
_MOST_CHANNELS = 256  # whose cells are then a few pixels wide
_BAND_LABEL = {"va": "top", "fontsize": 7, "bbox": {"fc": "white", "ec": "none", "pad": 1}}


def functions(bank: BankLike) -> "Figure":
    """The scaling functions and the wavelets.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> jmsf.plot.functions("sa4").savefig("functions.png")
    """
    figure, axes = _subplots(1, 2, (9, 3.2))
    draw_functions(axes, catalog.one_bank(bank, "functions"))
    return figure


def responses(bank: BankLike) -> "Figure":
    """The magnitude responses of the first level, prefilter included.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> jmsf.plot.responses("sa4").savefig("responses.png")
    """
    figure, axis = _subplots(1, 1, (5.5, 3.5))
    draw_responses(axis, catalog.one_bank(bank, "responses"))
    return figure


def zeros(H: ArrayLike) -> "Figure":
    """The zeros of `det H`. Those that coincide to plotting accuracy carry their count.

    Args:
        H: One factor, of shape (taps, r, r), or (taps,) if scalar.

    Returns:
        A Matplotlib figure.

    Example:
        >>> jmsf.plot.zeros([2, 1]).savefig("zeros.png")
    """
    figure, axis = _subplots(1, 1, (4.2, 4.2))
    draw_zeros(axis, H)
    return figure


def overview(bank: BankLike) -> "Figure":
    """The functions, the responses and the lowpass filter's zeros together.

    Args:
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.

    Returns:
        A Matplotlib figure.

    Example:
        >>> jmsf.plot.overview("sa4").savefig("overview.png")
    """
    bank = catalog.one_bank(bank, "overview")
    figure, axes = _subplots(2, 2, (9, 6.4))
    draw_functions(axes[0], bank)
    draw_responses(axes[1, 0], bank)
    draw_zeros(axes[1, 1], bank.lowpass)
    figure.suptitle(bank.name, parse_math=False)
    return figure


def rate_distortion(
    image: ArrayLike,
    banks: BankLike | Sequence[BankLike] = ("bior4.4", "photo2"),
    rates: Sequence[float] = (0.125, 0.25, 0.375, 0.5, 0.75, 1, 1.5, 2),
    *,
    mode: str = "periodization",
    peak: float = 255,
) -> "Figure":
    """Each bank's PSNR by `analysis.rate_distortion`, and its lead over the first bank.

    Args:
        image: An image or a signal.
        banks: A `FilterBank`, a name or a PyWavelets `Wavelet`, or several.
        rates: In bits for each sample.
        mode: How the data continues past its ends.
        peak: The largest value that a sample could have.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import pywt
        >>> jmsf.plot.rate_distortion(pywt.data.aero(), ["haar", "sa4"], [0.5, 1]).savefig("rd.png")
    """
    listed: Any = banks if isinstance(banks, list | tuple) else [banks]
    found = [*map(catalog.bank, listed)]
    if not found:
        raise ValueError("banks is empty.")
    curves = np.array(
        [analysis.rate_distortion(image, b, rates, mode=mode, peak=peak) for b in found]
    )
    figure, (left, right) = _subplots(1, 2, (9, 3.8))
    for curve in curves:
        left.plot(rates, curve, ".-")
        right.plot(rates, curve - curves[0], ".-")
    label = "entropy (bits per sample)"
    left.set(xlabel=label, ylabel="PSNR (dB)", title="Rate and distortion")
    right.set(xlabel=label, ylabel="difference in PSNR (dB)")
    right.set_title(f"Lead over {found[0].name}", parse_math=False)
    for entry, bank in zip(left.legend(["name"] * len(found)).get_texts(), found, strict=True):
        entry.set(text=bank.name, parse_math=False)  # as a label, "_name" would be left out
    return figure


def convergence(P: ArrayLike, size: int = 1000) -> "Figure":
    """The residual of Bauer's method at each size, and its distance from the default's factor.

    Args:
        P: One product filter, of shape (n + 1, r, r), or (n + 1,) if scalar.
        size: The largest size.

    Returns:
        A Matplotlib figure.

    Example:
        >>> jmsf.plot.convergence([2, 1], 100).savefig("convergence.png")
    """
    as_host_polynomial(P, "P")
    rows, best = (np.asarray(x) for x in (bauer_rows(P, size), factorize(P).factor))
    errors = np.abs(rows - best).reshape(size, -1).max(axis=1) / np.abs(best).max()
    figure, axis = _subplots(1, 1, (5.5, 3.8))
    sizes = np.arange(1, size + 1)
    axis.loglog(sizes, errors, label="error of the factor")
    axis.loglog(
        sizes, residual(P, rows[..., None, None] if rows.ndim == 2 else rows), label="residual"
    )
    axis.set(
        xlabel="size (block rows)",
        ylabel="relative to the largest coefficient",
        title="Bauer's method",
    )
    axis.grid(alpha=0.3)
    axis.legend()
    return figure


def decomposition(coeffs: Coefficients) -> "Figure":
    """The bands of one signal or one grey image, each on its own scale, by component.

    Args:
        coeffs: From `wavedec` or `wavedec2`, without batch axes.

    Returns:
        A Matplotlib figure.

    Example:
        >>> coeffs = jmsf.wavedec(np.arange(64), "sa4", level=2)
        >>> jmsf.plot.decomposition(coeffs).savefig("bands.png")
    """
    if not (isinstance(coeffs, Decomposition) and len(coeffs.axes) == coeffs[0].ndim <= 2):
        raise ValueError("Only the decomposition of one signal or one grey image can be drawn.")
    levels = len(coeffs) - 1
    if coeffs[0].ndim == 2:
        figure, axis = _subplots(1, 1, (6.5, 6.5))
        picture, corners = _mosaic(coeffs)
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        for name, corner in corners.items():
            axis.annotate(name, corner, (2, -2), textcoords="offset points", **_BAND_LABEL)
        axis.set_title(f"{coeffs.origin.bank[0]}, {levels} levels", parse_math=False)
        axis.set(xticks=[], yticks=[])
        axis.set(xlabel="A: approximation. H, V, D: horizontal, vertical and diagonal details")
        return figure
    figure, axes = _subplots(levels + 1, 1, (8, 1.2 * levels + 1.6), sharex=True, squeeze=False)
    names = [f"A{levels}", *(f"D{depth}" for depth in range(levels, 0, -1))]
    for axis, name, level in zip(axes[:, 0], names, coeffs, strict=True):
        vectors = np.asarray(as_bands(level)["d"]).real.reshape(-1, coeffs.origin.bank[1])
        axis.plot(np.linspace(0, coeffs.lengths[0], len(vectors)), vectors, linewidth=0.8)
        axis.set(ylabel=name)
    axes[0, 0].set(title="Approximation (A) and details (D), by level")
    if (r := coeffs.origin.bank[1]) > 1:
        axes[0, 0].legend([f"component {i}" for i in range(r)], fontsize="small", ncols=r)
    axes[-1, 0].set(xlabel="time (samples)")
    return figure


def _mosaic(coeffs: Coefficients) -> tuple[np.ndarray, dict[str, tuple[int, int]]]:
    """The usual nested layout, with each band's components side by side, and the bands' corners."""
    r = coeffs.origin.bank[1]

    def filled_up(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        return np.pad(image, [(0, missing) for missing in np.subtract(shape, image.shape)])

    def tile(band: Any, shape: tuple[int, ...]) -> np.ndarray:
        size = np.abs(np.asarray(band))
        grouped = np.block([[size[i::r, j::r] for j in range(r)] for i in range(r)])
        shades = np.minimum(grouped / (np.percentile(grouped, 99) or 1), 1)
        return filled_up(shades, shape)

    picture = tile(coeffs[0], coeffs[0].shape)
    corners = {f"A{len(coeffs) - 1}": (0, 0)}
    for depth, level in zip(range(len(coeffs) - 1, 0, -1), coeffs[1:], strict=True):
        bands = as_bands(level)
        shape = tuple(np.maximum(picture.shape, bands["dd"].shape))
        picture = filled_up(picture, shape)
        right, below, corner = (tile(bands[key], shape) for key in ("ad", "da", "dd"))
        picture = np.block([[picture, right], [below, corner]])
        y, x = shape
        corners |= {f"V{depth}": (x, 0), f"H{depth}": (0, y), f"D{depth}": (x, y)}
    return picture, corners


def spectra(
    S: ArrayLike, n_fft: int | None = None, *, fs: float = 1, labels: Sequence[str] | None = None
) -> "Figure":
    """A matrix of spectra, one panel for each entry, such as `jmsf.granger` gives.

    Args:
        S: Shape (frequencies, r, r). Complex values are shown by their modulus, on a log scale.
        n_fft: As in `factorize_spectrum`. Of a whole circle that mirrors itself, half is shown.
        fs: The sampling rate in hertz, for the frequency axis.
        labels: The channels' names.

    Returns:
        A figure whose panel [i, j] is titled "j to i". Over 16 channels share one panel.

    Example:
        >>> S = jmsf.cross_spectrum(np.random.default_rng(0).normal(size=(2, 1000)), 32)
        >>> len(jmsf.plot.spectra(jmsf.granger(S), fs=250).axes)
        4
    """
    values = with_blocks(as_numpy(S, "S"), "S")
    r, grid = values.shape[-1], Grid.of(values, n_fft)
    if values.ndim != 3 or r > _MOST_CHANNELS:
        raise ValueError(
            f"S has shape {values.shape}, but a plot takes one spectrum of up to "
            f"{_MOST_CHANNELS} channels. Choose some with S[:, chosen][:, :, chosen]."
        )
    if len(names := list(labels or map(str, range(r)))) != r:
        raise ValueError(f"S has {r} channels, but there are {len(names)} labels.")
    power = np.iscomplexobj(values)
    curves = np.abs(values) if power else values
    bins = np.arange(grid.n_fft // 2 + 1)
    if not (grid.one_sided or np.allclose(curves[bins], curves[-bins], atol=0, equal_nan=True)):
        bins = np.arange(grid.n_fft) - grid.n_fft // 2
    size, is_small = (1 + 2.2 * min(r, 5), 1 + 1.6 * min(r, 5)), r <= _MOST_PANELS_A_SIDE
    side, draw = (r, draw_panels) if is_small else (1, draw_cells)
    figure, axes = _subplots(side, side, size, sharex=True, sharey=True, squeeze=not is_small)
    draw(axes, bins * fs / grid.n_fft, curves[bins], names, power)
    figure.supxlabel(f"frequency ({'cycles per sample' if fs == 1 else 'Hz'})")
    figure.supylabel("modulus (the signal's units, squared)" if power else "causality (nats)")
    figure.suptitle("Cross-spectra" if power else "Granger causality")
    return figure


def _subplots(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Any, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install 'jmsf[plot]'") from error
    return pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)


publish(__name__, returning_jax, unchanged=__all__)
