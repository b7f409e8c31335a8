"""Properties of a filter bank. Each function also takes a name or a PyWavelets `Wavelet`."""

from jmsf.analysis.compression import rate_distortion
from jmsf.analysis.functions import frequency_response, function_values, symmetry
from jmsf.analysis.gain import coding_gain, table7_coding_gain
from jmsf.analysis.localization import time_frequency
from jmsf.analysis.moments import approximation_order, balancing_order, gmp_order, vanishing_moments
from jmsf.analysis.smoothness import sobolev_exponent
from jmsf.analysis.summary import summarize
from jmsf.banks.defects import orthogonality_defect, reconstruction_defect
from jmsf.runtime.fronts import publish, returning_jax

__all__ = [
    "approximation_order",
    "balancing_order",
    "coding_gain",
    "frequency_response",
    "function_values",
    "gmp_order",
    "orthogonality_defect",
    "rate_distortion",
    "reconstruction_defect",
    "sobolev_exponent",
    "summarize",
    "symmetry",
    "table7_coding_gain",
    "time_frequency",
    "vanishing_moments",
]

publish(__name__, returning_jax, unchanged=("function_values",))
