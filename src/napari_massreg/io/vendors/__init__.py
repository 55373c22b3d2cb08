"""The microscope makers' own formats, which are only read. No reader keeps its file open."""
