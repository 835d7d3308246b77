"""A brain of known microstructure in a scanner with known faults."""
