"""The diffusion models, each in its own module or folder."""
