"""The napari plugin. Nothing outside this package imports napari, magicgui or Qt.

Imports point downwards: widgets → tasks → views → layers.
"""
