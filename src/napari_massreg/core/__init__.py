"""What all solvers share: checks, masses, noise, grids, pyramids, B-splines, kernels and atomic files."""
