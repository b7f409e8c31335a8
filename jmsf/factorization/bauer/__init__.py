"""The paper's steps: block Toeplitz assembly, blocked Cholesky, and solves with its factor."""
