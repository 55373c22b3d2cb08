"""Only a released import, `napari_massreg.solver.paper`. The solvers are in `exact` and `track`."""
