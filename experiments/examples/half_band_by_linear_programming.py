"""From no filter at all to a bank: design a half-band P, factorize it, and complete it.

`P(w) = 1 + 2 sum_k p_k cos(k w)` over odd k is half-band whatever the p_k are. Its stopband energy,
its zeros at pi and its being nonnegative are all linear in them.
"""

import numpy as np
import scipy.optimize

import jmsf.numpy as jmsf

TAPS, MOMENTS, EDGE = 12, 2, 0.65 * np.pi
NOISE = 1e-9  # by which the linear program may leave P negative

lags = np.arange(1, TAPS, 2)
energy = -2 * np.sin(lags * EDGE) / lags  # the integral of each term from the edge to pi
# At pi, P and its even derivatives vanish. The odd ones do so by symmetry.
at_pi = 2 * (lags / TAPS) ** (2 * np.arange(MOMENTS)[:, None])
frequencies, fine = np.linspace(np.pi / 2, np.pi, 64), np.linspace(0, np.pi, 200_001)

for _ in range(40):  # each round also demands P >= 0 where the last one dipped
    p = scipy.optimize.linprog(
        energy,
        A_ub=-2 * np.cos(np.outer(frequencies, lags)),
        b_ub=np.ones(len(frequencies)),
        A_eq=at_pi,
        b_eq=np.eye(MOMENTS)[0],
        bounds=(None, None),
        options={"primal_feasibility_tolerance": 1e-10},
    ).x
    values = 1 + 2 * np.cos(np.outer(fine, lags)) @ p
    if values.min() > -NOISE / 2:
        break
    inner = values[1:-1]
    dips = (inner < 0) & (inner < values[:-2]) & (inner < values[2:])
    frequencies = np.append(frequencies, fine[1:-1][dips])

P = np.zeros(TAPS)
P[0], P[lags] = 1, p
print("minimum-phase factor", jmsf.factorize(P, noise=NOISE).factor.round(5))

stopband = jmsf.design.losses.stopband_energy(EDGE)
for bank in (jmsf.design.bank_from_product_filter(P, noise=NOISE), jmsf.bank(f"db{TAPS // 2}")):
    print(
        f"{bank.name:9} stopband energy {stopband(bank):.2e}, "
        f"{jmsf.analysis.vanishing_moments(bank)} vanishing moments, "
        f"orthogonality defect {jmsf.analysis.orthogonality_defect(bank):.0e}"
    )
