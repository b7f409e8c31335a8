"""Impose a known pattern of zeros on the circle. docs/degenerate.md has the method.

Polynomials here have shape (r, r, taps, lanes), and hold `P_k` or `C_k` themselves.
"""
