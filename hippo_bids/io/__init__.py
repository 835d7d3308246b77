"""Reading BIDS data and other tools' results, and writing our derivatives."""
