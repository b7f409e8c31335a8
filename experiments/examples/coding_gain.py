"""Orthogonal banks with r = 2, designed for the five-level coding gain."""

import time

import jax

from jmsf import analysis
from jmsf.design import losses, optimize_bank

jax.config.update("jax_enable_x64", True)

print(f"SA4: {analysis.coding_gain('sa4'):.3f} dB")
for taps in (4, 8):
    start = time.perf_counter()
    bank = optimize_bank("sa4", losses.coding_gain(), taps, balanced=True).bank
    seconds = time.perf_counter() - start
    print(
        f"{taps} taps: {analysis.coding_gain(bank):.3f} dB in {seconds:.0f} s, "
        f"Sobolev exponent {analysis.sobolev_exponent(bank):.2f}, "
        f"balancing order {analysis.balancing_order(bank)}, "
        f"defect {analysis.orthogonality_defect(bank):.0e}"
    )
