"""Imported labels as segmentations: which tool gives them, and whether they fit the scan."""
