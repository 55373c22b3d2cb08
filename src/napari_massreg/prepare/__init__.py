"""From images to what the solvers take: checks, offset, noise, densities and a global start."""
