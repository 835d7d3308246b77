"""Nipype wiring: no science."""
