"""NODDI and its solver."""
