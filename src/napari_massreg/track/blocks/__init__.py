"""Refine one spline over an image past memory, by fitting overlapping blocks of it (see docs/large.md)."""
