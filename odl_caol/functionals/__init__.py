"""ODL functionals: sparsity, filter constraints, regularizers and least squares."""
