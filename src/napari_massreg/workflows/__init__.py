"""What the viewer, the command and `napari_massreg.io` all do: align, register, apply, export and report."""
