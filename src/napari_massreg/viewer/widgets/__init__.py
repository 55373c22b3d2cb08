"""The dock widgets and their parts."""

# As in napari.yaml.
PLUGIN = "napari-massreg"
REGISTER = "Mass-preserving registration"
INSPECT = "Inspect deformation"
