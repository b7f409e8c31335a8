"""The functions and classes that `jmsf` itself has, before they are put behind its front."""

from jmsf.banks.catalog import bank, bank_names
from jmsf.banks.completion import complete
from jmsf.banks.filter_bank import FilterBank, Prefilter
from jmsf.denoising.band_noise import noise_covariances, psnr
from jmsf.denoising.denoise import denoise
from jmsf.denoising.noise_level import estimate_sigma
from jmsf.denoising.thresholding import threshold
from jmsf.factorization.bauer.solver import Bauer
from jmsf.factorization.factorize import circle_zeros, factorize, factorize_sharded
from jmsf.factorization.solution import FactorizationError, Solution, Status
from jmsf.factorization.solvers.auto import Auto
from jmsf.factorization.solvers.doubling import Doubling
from jmsf.factorization.solvers.schur import Schur
from jmsf.factorization.solvers.structured.solver import Structured
from jmsf.factorization.solvers.wilson import Wilson
from jmsf.filters.minimum_phase import minimum_phase
from jmsf.filters.nearest import nearest_product_filter
from jmsf.polynomial.evaluation import evaluate, evaluate_product
from jmsf.polynomial.products import product_filter, residual
from jmsf.polynomial.roots import determinant_zeros
from jmsf.polynomial.shapes import from_autocovariance, from_two_sided, is_half_band
from jmsf.runtime.executors import executor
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
