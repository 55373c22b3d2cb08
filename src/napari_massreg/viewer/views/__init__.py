"""What is drawn of a deformation, and the layers that hold it."""
