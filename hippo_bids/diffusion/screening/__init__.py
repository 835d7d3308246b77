"""Checks and repairs of a series as it was acquired, before anything is estimated from it."""
