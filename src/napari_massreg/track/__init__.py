"""The regularised problem for a smooth displacement: a cubic B-spline with far fewer knots than pixels."""
