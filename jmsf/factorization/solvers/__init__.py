"""The solvers, one to a file. `solver.py` says what each provides."""
