"""From a spectral factor to a filter with the properties one wants."""

from jmsf.banks.sa4 import apply_angle, approximate_sa4, closed_form_angle, exact_sa4, filter_errors
from jmsf.design import losses
from jmsf.design.bank import BankDesign, optimize_bank
from jmsf.design.construction import bank_from_product_filter
from jmsf.design.half_band import HalfBand
from jmsf.design.lattice import Lattice
from jmsf.design.lifting import Lifting
from jmsf.design.moving_zeros import reflect_zeros
from jmsf.design.postfactor import Postfactor, PostfactorDesign
from jmsf.design.postfactor_search import optimize_postfactor
from jmsf.design.product_filters import ProductFilterDesign, optimize_product_filter
from jmsf.runtime.fronts import publish, returning_jax

__all__ = [
    "BankDesign",
    "HalfBand",
    "Lattice",
    "Lifting",
    "Postfactor",
    "PostfactorDesign",
    "ProductFilterDesign",
    "apply_angle",
    "approximate_sa4",
    "bank_from_product_filter",
    "closed_form_angle",
    "exact_sa4",
    "filter_errors",
    "losses",
    "optimize_bank",
    "optimize_postfactor",
    "optimize_product_filter",
    "reflect_zeros",
]

publish(__name__, returning_jax)
