"""Product filters that are singular on the unit circle. docs/degenerate.md explains the method.

Shapes here depend on the data, so this runs in NumPy, in double precision, one problem at a time.
"""
