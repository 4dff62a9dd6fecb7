"""Small-matrix kernels, factorisations, twofold arithmetic, argument checks and `Status`."""
