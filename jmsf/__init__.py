"""Matrix spectral factorization and multiwavelet design in JAX."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jmsf import analysis, design, io, plot, statespace
    from jmsf.frontends.exports import *

__version__ = "0.2.0"

__all__ = [
    "Auto",
    "Bauer",
    "Coefficients",
    "Doubling",
    "FactorizationError",
    "FilterBank",
    "Prefilter",
    "Schur",
    "Solution",
    "SpectrumSolution",
    "Status",
    "Structured",
    "Wilson",
    "analysis",
    "array_to_coeffs",
    "bank",
    "bank_names",
    "circle_zeros",
    "coeffs_to_array",
    "complete",
    "cross_spectrum",
    "denoise",
    "design",
    "determinant_zeros",
    "dwt",
    "dwt2",
    "dwtn",
    "estimate_sigma",
    "evaluate",
    "evaluate_product",
    "executor",
    "factorize",
    "factorize_sharded",
    "factorize_spectrum",
    "from_autocovariance",
    "from_packets",
    "from_spectrum",
    "from_two_sided",
    "granger",
    "idwt",
    "idwt2",
    "idwtn",
    "io",
    "is_half_band",
    "iswt",
    "iswt2",
    "iswtn",
    "minimum_phase",
    "nearest_product_filter",
    "noise_covariances",
    "packets",
    "plot",
    "product_filter",
    "psnr",
    "residual",
    "statespace",
    "swt",
    "swt2",
    "swtn",
    "threshold",
    "wavedec",
    "wavedec2",
    "wavedecn",
    "waverec",
    "waverec2",
    "waverecn",
]

_ON_FIRST_USE = "analysis", "design", "factorization", "io", "plot", "statespace"


def _load() -> None:
    """This also lets JAX and pickle find our types in whatever a program goes on to read."""
    from jmsf.frontends import exports, old_modules, serialization
    from jmsf.runtime.fronts import publish, returning_jax

    globals().update({name: vars(exports).get(name) for name in {*__all__} - {*_ON_FIRST_USE}})
    publish(__name__, returning_jax, unchanged=("circle_zeros", "determinant_zeros", "executor"))
    serialization.register_types()
    old_modules.register_old_modules()


def _is_for_the_command() -> bool:
    """Python imports a package before any module in it, and `jmsf --help` must not wait for JAX."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name in ("_find_and_load", "_get_module_details"):  # for -m
            wanted = frame.f_locals.get("name") or frame.f_locals.get("mod_name")
            if wanted in ("jmsf.cli.main", "jmsf.__main__"):
                return True
    return False


if not TYPE_CHECKING:  # or a type checker would take any name for one of ours

    def __getattr__(name: str) -> Any:
        if name in _ON_FIRST_USE:
            return importlib.import_module(f"jmsf.{name}")
        if name not in __all__:
            raise AttributeError(f"module 'jmsf' has no attribute {name!r}")
        _load()
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not _is_for_the_command():
    _load()
