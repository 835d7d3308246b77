"""Reading and writing: BIDS and other tools' results in, our derivatives out."""
