"""Gradient-echo scans of known vessels."""
