"""Propose the zeros that a product filter may have on the unit circle. It decides nothing.

Shapes here depend on the data, so this runs in NumPy, in double precision, one problem at a time.
docs/degenerate.md explains the method.
"""
