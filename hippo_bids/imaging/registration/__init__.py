"""Finding the transform that aligns one image with another."""
