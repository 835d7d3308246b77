"""SANDI and its two estimators."""
