"""All the bands of a decomposition in one array, in the usual nested layout."""

from collections.abc import Sequence

from jax import Array
from jax.typing import ArrayLike

from jmsf.backends.dispatch import namespace
from jmsf.core.arguments import as_array
from jmsf.transforms.arguments import Axes, normalize_axes
from jmsf.transforms.coefficients import Coefficients, Decomposition, as_bands, band_keys, in_form

_FORMS = {"wavedec": Array, "wavedec2": tuple, "wavedecn": dict}


def coeffs_to_array(
    coeffs: Coefficients | Sequence, padding: float | None = 0, axes: Axes = None
) -> tuple[Array, list]:
    """Pack the bands into one array.

    Args:
        coeffs: From `wavedec`, `wavedec2` or `wavedecn`, or a list like it.
        padding: What fills the gaps that bands of uneven sizes leave. None refuses gaps.
        axes: The transformed axes, if a plain list has others too.

    Returns:
        The array, and the slices of each band in it for `array_to_coeffs`.

    Example:
        >>> coeffs = jmsf.wavedec(np.ones(32), "sa4", "nonexpansive", 2)
        >>> array, slices = jmsf.coeffs_to_array(coeffs)
        >>> array.shape, slices[1]
        ((32,), {'d': (slice(8, 16, None),)})
    """
    if not len(coeffs):
        raise ValueError("coeffs is empty.")
    levels = [as_bands(level) for level in coeffs[1:]]
    if coeffs[0] is None or any(band is None for bands in levels for band in bands.values()):
        raise ValueError("A band that is None has no place in the array. Put zeros there.")
    array = as_array(coeffs[0], "the approximation")
    axes = normalize_axes(
        coeffs.axes if axes is None and isinstance(coeffs, Decomposition) else axes, array.shape
    )
    slices: list = [tuple(map(slice, array.shape))]
    used = array.size
    for bands in levels:
        if sorted(bands) != band_keys(len(axes))[1:]:
            raise ValueError(f"A level has {len(bands)} bands, which does not fit the axes {axes}.")
        bands = {key: as_array(bands[key], "a detail band") for key in sorted(bands)}
        corner, added = array.shape, bands["d" * len(axes)].shape
        xp = namespace(array, *bands.values())
        array = array.astype(xp.result_type(*(x.dtype for x in (array, *bands.values()))))
        widths = [(0, added[axis] * (axis in axes)) for axis in range(array.ndim)]
        array = xp.pad(array, widths, constant_values=padding or 0)
        slices.append({key: _place(axes, key, band.shape, corner) for key, band in bands.items()})
        for key, band in bands.items():
            array, used = xp.updated(array, slices[-1][key], band), used + band.size
    if padding is None and used < array.size:
        raise ValueError("These bands leave gaps, so they need a padding.")
    return array, slices


def array_to_coeffs(
    arr: ArrayLike, coeff_slices: Sequence, output_format: str = "wavedecn"
) -> list:
    """The inverse of `coeffs_to_array`.

    Args:
        arr: The packed array.
        coeff_slices: The slices that came with it.
        output_format: "wavedec", "wavedec2" or "wavedecn", whose form the levels are to have.

    Returns:
        A plain list of bands. `coeffs.replace` makes it remember what `coeffs` does.

    Example:
        >>> packed = jmsf.coeffs_to_array(jmsf.wavedec(np.ones(8), "haar", level=1))
        >>> [band.shape for band in jmsf.array_to_coeffs(*packed, "wavedec")]
        [(4,), (4,)]
    """
    if output_format not in _FORMS:
        raise ValueError(
            f"output_format must be one of {', '.join(_FORMS)}, not {output_format!r}."
        )
    if not len(coeff_slices):
        raise ValueError("coeff_slices is empty.")
    array, form = as_array(arr, "arr"), _FORMS[output_format]
    levels = [{key: array[place] for key, place in level.items()} for level in coeff_slices[1:]]
    if any(len(bands) != {Array: 1, tuple: 3}.get(form, len(bands)) for bands in levels):
        raise ValueError(f"These slices are not those of {output_format}.")
    return [array[coeff_slices[0]], *(in_form(bands, form) for bands in levels)]


def _place(
    axes: tuple[int, ...], key: str, shape: tuple[int, ...], corner: tuple[int, ...]
) -> tuple[slice, ...]:
    """A band lies beyond the coarser ones along each axis on which it holds details."""
    letters = dict(zip(axes, key, strict=True))
    return tuple(
        {"a": slice(size), "d": slice(start, start + size)}.get(letters.get(axis, ""), slice(None))
        for axis, (size, start) in enumerate(zip(shape, corner, strict=True))
    )
