"""SA4 from its product filter: by the paper's closed-form angle, and by gradient descent."""

from pathlib import Path

import jax

import jmsf
from jmsf.design import apply_angle, closed_form_angle, filter_errors, losses, optimize_postfactor

jax.config.update("jax_enable_x64", True)

P = jmsf.io.load(Path(__file__).with_name("sa4_product_filter.csv"))
loss = losses.symmetry() + losses.sum_rules() + 0.1 * losses.smoothness()  # it knows no SA4
true = jmsf.bank("sa4").lowpass

for solver in (jmsf.Bauer(81), jmsf.Bauer(15_400), None):
    H = jmsf.factorize(P, solver).factor
    found = optimize_postfactor(H, loss)
    print(solver or "default solver")
    for name, angle, lowpass in (
        ("closed form", closed_form_angle(H), apply_angle(H)),
        ("descent", found.angle, found.lowpass),
    ):
        print(f"  {name:12} angle {angle:.12f}  error {filter_errors(lowpass, true).mae:.1e}")
