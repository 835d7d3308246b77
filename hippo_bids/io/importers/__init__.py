"""Other tools' results: a module for each tool, their contract, and what they share."""
