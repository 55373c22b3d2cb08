"""Judge a deformation by the images: the mismatch, where mass changed, and doubts."""
