"""How work is run: by NumPy or XLA, in lanes, chunks and threads, on devices. It knows no solver.

An algorithm asks `jmsf.arrays.namespace` for the module that suits its operands, `on_numpy` or
`on_xla`. Both have NumPy's functions, and the same few loops and kernels beside them.
"""
