"""Stabilise a movie: solve its frames together, against a reference that is built from them.

docs/movie.md describes the method. A frame is a float32 array (channels, *shape), with NaN where it does not
count.
"""
