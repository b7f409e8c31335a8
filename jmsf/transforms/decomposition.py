"""Multilevel decomposition, with PyWavelets' argument names and order of coefficients."""

import functools
import numbers
from collections.abc import Sequence

import jax
from jax import Array
from jax.typing import ArrayLike

from jmsf.arrays import as_array, as_count
from jmsf.banks import catalog
from jmsf.banks.catalog import BankLike
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.banks.steps import step_at
from jmsf.transforms.boundary import check_mode
from jmsf.transforms.coefficients import Coefficients, Origin, in_form
from jmsf.transforms.level import decompose
from jmsf.transforms.strips import Bands

Axes = int | Sequence[int] | None


def wavedec(
    x: ArrayLike,
    bank: BankLike,
    mode: str = "symmetric",
    level: int | None = None,
    axis: int = -1,
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along one axis into `[cA_n, cD_n, ..., cD_1]`.

    Args:
        x: The signal, of any size. Other axes are batch axes.
        bank: A `FilterBank`, a name or a PyWavelets `Wavelet`.
        mode: "symmetric", "zero" or "periodization", which alone adds no coefficients.
        level: By default, as many as leave some coefficient untouched by the boundaries.
        axis: The axis to transform.
        prefilter: One to use in place of the bank's own.
    """
    return _wavedec(x, bank, mode, level, (axis,), prefilter, Array)


def wavedec2(
    x: ArrayLike,
    bank: BankLike,
    mode: str = "symmetric",
    level: int | None = None,
    axes: Sequence[int] = (-2, -1),
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along two axes into `[cA_n, (cH_n, cV_n, cD_n), ...]`. See `wavedec`."""
    if isinstance(axes, int) or len(axes) != 2:
        raise ValueError(f"wavedec2 needs two axes, not {axes!r}.")
    return _wavedec(x, bank, mode, level, axes, prefilter, tuple)


def wavedecn(
    x: ArrayLike,
    bank: BankLike,
    mode: str = "symmetric",
    level: int | None = None,
    axes: Axes = None,
    *,
    prefilter: Prefilter | str | None = None,
) -> Coefficients:
    """Decompose along any axes, by default all, into `[cA_n, {"ad": ...}, ...]`. See `wavedec`."""
    return _wavedec(x, bank, mode, level, axes, prefilter, dict)


def _wavedec(
    x: ArrayLike,
    bank: BankLike,
    mode: str,
    level: int | None,
    axes: Axes,
    prefilter: Prefilter | str | None,
    form: type,
) -> Coefficients:
    signal, bank = as_array(x, "x"), catalog.bank(bank, prefilter=prefilter)
    check_mode(mode)
    axes = normalize_axes(axes, signal.shape)
    level = choose_level(level, min(signal.shape[axis] for axis in axes), bank)
    approximation, details = _decompose(signal, bank, axes, mode, level)
    override = None if prefilter is None else bank.prefilter.name
    origin = Origin(signal.shape, axes, mode, override, (bank.name, bank.r, bank.taps))
    return Coefficients((approximation, *(in_form(bands, form) for bands in details)), origin)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _decompose(
    x: Array, bank: FilterBank, axes: tuple[int, ...], mode: str, level: int
) -> tuple[Array, list[Bands]]:
    details = []
    for depth in range(1, level + 1):
        details.append(decompose(x, step_at(bank, depth), axes, mode))
        x = details[-1].pop("a" * len(axes))
    return x, details[::-1]


def normalize_axes(axes: Axes, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Distinct, non-negative and non-empty axes of an array of this shape."""
    given = range(len(shape)) if axes is None else axes
    listed = list(given) if isinstance(given, Sequence) else [given]
    valid = [a for a in listed if isinstance(a, numbers.Integral) and -len(shape) <= a < len(shape)]
    found = tuple(int(axis) % len(shape) for axis in valid)
    if not found or len(set(found)) != len(listed):
        raise ValueError(f"Cannot transform axes {axes!r} of an array of shape {shape}.")
    if any(shape[axis] == 0 for axis in found):
        raise ValueError(f"Cannot transform an empty axis, in an array of shape {shape}.")
    return found


def choose_level(level: int | None, length: int, bank: FilterBank) -> int:
    if level is None:
        return max((length // max(bank.taps * bank.r - 1, 1)).bit_length() - 1, 0)
    most = max((length - 1).bit_length(), 1)
    if as_count(level, "level", 0) > most:
        raise ValueError(f"Too many levels: {level} for {length} samples, which allow {most}.")
    return int(level)
