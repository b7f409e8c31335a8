"""Design the product filter and then factorize it, as the paper does.

The product filter is half-band with a fixed zero of order four at -1, so its factor is an
orthogonal lowpass filter with two vanishing moments. Four parameters remain at twelve taps.
"""

import jmsf.numpy as jmsf
from jmsf.numpy import analysis, design


def main() -> None:
    family, loss = design.HalfBand("db2", taps=12, sum_rules=2), design.losses.stopband_energy()
    found = design.optimize_product_filter(family, family.start, loss, family.solver)
    bank = jmsf.complete(found.factor)
    print(f"stopband energy: db2 {loss('db2'):.3g}, db6 {loss('db6'):.3g}, found {found.loss:.3g}")
    print(f"vanishing moments: {analysis.vanishing_moments(bank)}")


if __name__ == "__main__":
    main()
