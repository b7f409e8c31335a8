"""Matrix spectral factorization and multiwavelet design in JAX."""

import jmsf.cli.startup  # noqa: F401

# isort: split
from jmsf import analysis, design, io, plot, statespace
from jmsf.banks.catalog import bank, bank_names
from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.denoising.band_noise import noise_covariances, psnr
from jmsf.denoising.denoise import denoise
from jmsf.denoising.noise_level import estimate_sigma
from jmsf.denoising.thresholding import threshold
from jmsf.factorization.bauer.solver import Bauer
from jmsf.factorization.factorize import factorize, factorize_sharded
from jmsf.factorization.solution import FactorizationError, Solution, Status
from jmsf.factorization.solvers.auto import Auto
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.schur import Schur
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.factorization.solvers.wilson import Wilson
from jmsf.factorization.zeros import circle_zeros
from jmsf.filters.minimum_phase import minimum_phase
from jmsf.filters.nearest import nearest_product_filter
from jmsf.frontends.old_modules import register_old_modules
from jmsf.frontends.serialization import register_types
from jmsf.polynomial.conventions import from_autocovariance, from_two_sided, is_half_band
from jmsf.polynomial.evaluation import evaluate, evaluate_product
from jmsf.polynomial.products import product_filter, residual
from jmsf.polynomial.roots import determinant_zeros
from jmsf.runtime.executors import executor
from jmsf.runtime.fronts import publish, returning_jax
from jmsf.spectra.estimation import cross_spectrum
from jmsf.spectra.factorize_spectrum import factorize_spectrum, from_spectrum
from jmsf.spectra.granger import granger
from jmsf.spectra.solution import SpectrumSolution
from jmsf.transforms.coefficients import Coefficients
from jmsf.transforms.decomposition import wavedec, wavedec2, wavedecn
from jmsf.transforms.dwt import dwt, dwt2, dwtn, idwt, idwt2, idwtn
from jmsf.transforms.packets import from_packets, packets
from jmsf.transforms.packing import array_to_coeffs, coeffs_to_array
from jmsf.transforms.reconstruction import waverec, waverec2, waverecn
from jmsf.transforms.swt import iswt, iswt2, iswtn, swt, swt2, swtn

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

publish(__name__, returning_jax, unchanged=("circle_zeros", "determinant_zeros", "executor"))
register_types()
register_old_modules()
