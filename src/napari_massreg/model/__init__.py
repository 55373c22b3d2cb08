"""The discrete problem: staggered grid, elastic energy, spline image, cell volumes and the constraint."""
