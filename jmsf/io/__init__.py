"""Read and write polynomials, spectra, solutions and banks. docs/files.md has the formats."""

from jmsf.io.polynomials import load, load_product_filter, save
from jmsf.io.saved_banks import load_bank, save_bank
from jmsf.runtime.fronts import publish, returning_jax

__all__ = ["load", "load_bank", "load_product_filter", "save", "save_bank"]

publish(__name__, returning_jax, unchanged=("load", "load_product_filter"))
