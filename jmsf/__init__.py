from jmsf.factorization.bauer import Bauer
from jmsf.factorization.doubling import Doubling
from jmsf.factorization.factorize import factorize
from jmsf.factorization.schur import Schur
from jmsf.factorization.solution import FactorizationError, Solution, Status
from jmsf.factorization.zeros import circle_zeros
from jmsf.polynomial import product_filter
from jmsf.factorization.spectrum import factorize_spectrum, from_spectrum
from jmsf.factorization.wilson import Wilson
