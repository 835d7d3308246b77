"""BIDS and other tools' derivatives in, our derivatives out."""
