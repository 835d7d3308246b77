"""The diffusion models, one a module or folder."""
