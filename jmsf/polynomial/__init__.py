"""Matrix polynomials, stored as arrays of shape (..., taps, r, r).

A factor is `H(z) = sum_k C_k z^-k`. A product filter holds `P_0 ... P_n`, the coefficients of
`z^0 ... z^n`; those of the negative powers are their adjoints. A 1-D array is a scalar polynomial.
"""
