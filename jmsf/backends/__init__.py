"""The namespaces for NumPy and XLA, and batched linear algebra on them.

An algorithm asks `dispatch.namespace` for the module that suits its operands, `on_numpy` or
`on_xla`. Both have NumPy's functions, and the same few loops and kernels beside them.
"""
