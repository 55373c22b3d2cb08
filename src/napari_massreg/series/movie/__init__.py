"""Run a movie in blocks of frames, and keep its splines in place of dense maps."""
