"""Finding and reading raw BIDS data: the index, sidecars, gradients, field maps, echoes, tables."""
