"""Banks by name, and whatever else may stand for a bank."""

import functools
import json
from collections.abc import Callable
from importlib import resources
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import jax
import numpy as np
from jax.typing import ArrayLike

from jmsf.backends.dispatch import in_default_precision
from jmsf.banks import alpert, published, sa4
from jmsf.banks.filter_bank import FilterBank, Prefilter, batch_of
from jmsf.banks.prefilters import match_name, with_prefilter
from jmsf.banks.published import Filters
from jmsf.core.arguments import as_array, check_finite
from jmsf.core.arrays import ForeignArray, from_cpu, x64_enabled
from jmsf.factorization.bauer.solver import Bauer
from jmsf.factorization.factorize import factorize
from jmsf.polynomial.products import product_filter
from jmsf.runtime.compilation import in_numpy


@runtime_checkable
class Wavelet(Protocol):
    """What is read of a PyWavelets `Wavelet`. That library is loaded only for its own tables."""

    name: str
    filter_bank: tuple[list[float], ...]


BankLike: TypeAlias = FilterBank | str | Wavelet

_LISTED_DAUBECHIES = 20  # the rest of PyWavelets' wavelets are known by name, but not listed
_NEEDS_PYWAVELETS = "Scalar wavelets other than haar come from PyWavelets, which is not installed."
_HAAR = np.sqrt([0.5, 0.5]), np.sqrt(0.5) * np.array([1, -1])
# Our own computations, which experiments/design_catalog.py repeats.
_DESIGNED = json.loads((resources.files("jmsf.banks") / "designed.json").read_text("utf-8"))

# Each preserves constants. Among those that do, an orthogonal bank takes an orthogonal one.
_PUBLISHED_DEFAULTS = {
    "ghm": "hardin_roach",
    "cl": "haar_flipped",
    "cl3": "haar",
    "alpert2": "haar",
    "integer_haar": "haar",
    "donovan3": "balance",
}


class Entry(NamedTuple):
    """What is known of a bank before its filters are computed."""

    r: int
    taps: int
    kind: str
    prefilter: str
    build: Callable[[], Filters]


def bank_names() -> list[str]:
    """The names in the catalog.

    Returns:
        The names, which `bank` takes.

    Example:
        >>> "sa4" in jmsf.bank_names()
        True
    """
    return list(CATALOG)


def is_known(name: str) -> bool:
    return name in CATALOG or name in _all_entries()


def bank(
    name: BankLike, *, prefilter: Prefilter | str | None = None, t: ArrayLike | None = None
) -> FilterBank:
    """A bank from the catalog, with its default prefilter unless another is given.

    Args:
        name: One of `bank_names()` or of PyWavelets' discrete wavelets, in any case. A
            `FilterBank` or a PyWavelets `Wavelet` is converted and returned.
        prefilter: A `Prefilter`, or the name of one that suits the bank.
        t: The parameter of "sa4", by default `4 + sqrt(15)`. An array gives a batch of banks.

    Returns:
        A `FilterBank`, whose filters have shape (..., taps, r, r).

    Example:
        >>> jmsf.bank("ghm").lowpass.shape
        (4, 2, 2)
    """
    if isinstance(name, str):
        found = _from_catalog(name if name in CATALOG else _spelled_by(name), t)
    elif t is not None:
        raise ValueError("Only the bank named 'sa4' has the parameter t.")
    elif isinstance(name, FilterBank):
        is_own = isinstance(name.lowpass, np.ndarray | jax.Array | ForeignArray)
        found = from_cpu(name) if is_own else jax.tree.map(lambda x: as_array(x, "The bank"), name)
    elif hasattr(name, "filter_bank"):
        found = in_numpy(_assemble)(_filters_of(name), str(name.name))
    else:
        raise ValueError(
            f"Expected a FilterBank, a name or a PyWavelets Wavelet, not {type(name).__name__}. "
            "To make a bank from a lowpass filter, use jmsf.complete."
        )
    return found if prefilter is None else from_cpu(with_prefilter(found, prefilter))


def one_bank(given: BankLike, taker: str) -> FilterBank:
    """`bank(given)`, for a `taker` that has no use for a batch."""
    if batch := batch_of(found := bank(given)):
        raise ValueError(
            f"{taker} takes one bank, not a batch of shape {batch}. Take one out with banks[i]."
        )
    return found


def _spelled_by(given: str) -> str:
    try:
        return match_name(given, _all_entries(), "bank")
    except ValueError as error:
        if _all_entries() is CATALOG:
            raise ValueError(f"{error} {_NEEDS_PYWAVELETS}") from None
        raise


def _from_catalog(name: str, t: Any) -> FilterBank:
    if t is None:
        return _cached_bank(name, x64_enabled())
    if name != "sa4":
        raise ValueError(f"Only the bank named 'sa4' has the parameter t, and {name!r} does not.")
    t = as_array(t if isinstance(t, jax.Array | ForeignArray) else in_default_precision(t), "t")
    check_finite(t, "t")
    return from_cpu(with_prefilter(_assemble(_with_flip(sa4.sa4_lowpass(t)), name), "haar"))


@functools.cache
@in_numpy
def _cached_bank(name: str, x64: bool) -> FilterBank:
    """Built in NumPy, so that no trace, mesh or device gets into it."""
    with jax.enable_x64(True):
        filters = (entry := CATALOG.get(name) or _all_entries()[name]).build()
    found = with_prefilter(_assemble(filters, name), entry.prefilter)
    for table in jax.tree.leaves(found):
        table.flags.writeable = False
    return found


def _assemble(filters: Filters, name: str) -> FilterBank:
    arrays = [in_default_precision(taps) for taps in filters]
    identity = in_default_precision(np.eye(arrays[0].shape[-1] if arrays[0].ndim > 1 else 1)[None])
    return FilterBank(*arrays, prefilter=Prefilter(identity, identity, name="none"), name=name)


def _with_flip(lowpass: Any) -> Filters:
    return lowpass, published.alternating_flip(lowpass)


def _from_bauer(construction: Callable[[Any], Any], size: int) -> Filters:
    solution = factorize(product_filter(sa4.sa4_lowpass()), Bauer(size))
    return _with_flip(construction(solution.factor))


def _published(name: str) -> Entry:
    filters = published.BANKS[name]
    kind = "orthogonal" if len(filters) == 2 else "biorthogonal"
    prefilter = _PUBLISHED_DEFAULTS.get(name, "none" if len(filters) == 2 else "interpolating")
    return Entry(filters[0].shape[-1], max(map(len, filters)), kind, prefilter, lambda: filters)


def _alpert(r: int) -> Entry:
    return Entry(r, 2, "orthogonal", "legendre", lambda: alpert.alpert_filters(r))


def _designed(listed: list) -> Entry:
    filters = tuple(np.array(listed))
    labels = ("orthogonal", "haar") if len(filters) == 2 else ("biorthogonal", "damped_haar")
    return Entry(filters[0].shape[-1], len(filters[0]), *labels, lambda: filters)


def _daubechies(order: int) -> Entry:
    def build() -> Filters:
        if (entries := _all_entries()) is CATALOG:
            raise ValueError(f"db{order} is not at hand. {_NEEDS_PYWAVELETS}")
        return entries[f"db{order}"].build()

    return Entry(1, 2 * order, "orthogonal", "none", build if order > 1 else lambda: _HAAR)


def _tabulated(wavelet: Any) -> Entry:
    kind = "orthogonal" if wavelet.orthogonal else "biorthogonal"
    return Entry(1, wavelet.dec_len, kind, "none", lambda: _filters_of(wavelet))


def _filters_of(wavelet: Any) -> Filters:
    # PyWavelets convolves where we correlate, so its analysis filters are stored reversed.
    low, high, dual_low, dual_high = (np.array(taps) for taps in wavelet.filter_bank)
    filters: Filters = low[::-1], high[::-1], dual_low, dual_high
    return filters[:2] if all(map(np.array_equal, filters[:2], filters[2:])) else filters


def _computed_sa4(construction: Callable[[Any], Any], size: int) -> Entry:
    return Entry(2, 4, "nearly orthogonal", "haar", lambda: _from_bauer(construction, size))


CATALOG: dict[str, Entry] = {
    "sa4": Entry(2, 4, "orthogonal", "haar", lambda: _with_flip(sa4.sa4_lowpass())),
    # The sizes are those that the paper chose.
    "sa4_approximate": _computed_sa4(sa4.approximate_sa4, 21),
    "sa4_exact": _computed_sa4(sa4.exact_sa4, 12_042),
    **{name: _published(name) for name in published.BANKS},
    **{f"alpert{r}": _alpert(r) for r in range(1, alpert.MOST_POLYNOMIALS + 1) if r != 2},
    **{name: _designed(filters) for name, filters in _DESIGNED.items()},
    "haar": _daubechies(1),
    **{f"db{order}": _daubechies(order) for order in range(1, _LISTED_DAUBECHIES + 1)},
}


@functools.cache
def _all_entries() -> dict[str, Entry]:
    """The catalog and every discrete wavelet of PyWavelets, or without that the catalog itself."""
    try:
        import pywt
    except ImportError:
        return CATALOG
    return CATALOG | {x: _tabulated(pywt.Wavelet(x)) for x in pywt.wavelist(kind="discrete")}
