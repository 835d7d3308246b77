"""Images of any contrast, resolution and quality, made from tissue maps (Billot et al. 2023).

Every function takes its generator, its shape and its voxel size, so it serves a network of any
scale. A training view is made in three steps: ``fields`` places and bends a box in the source,
``tissues`` gives each tissue an intensity, and ``scanner`` spoils the image as a scanner would.
"""
