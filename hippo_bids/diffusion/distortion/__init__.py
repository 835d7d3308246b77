"""Displacement by the off-resonance field and by the gradient coil."""
