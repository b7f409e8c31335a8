"""Remove noise by shrinking the coefficients of a transform."""
