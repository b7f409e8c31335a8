"""The solvers, one to a file. `interface.py` says what each provides."""
