"""The solver of `track` and `motion`: a cubic B-spline map with far fewer knots than pixels.

docs/tracking.md has the formulas. Read `objective.py` first, then `optimiser.py` and `selection.py`.
"""
