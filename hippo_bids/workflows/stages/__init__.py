"""One module per stage, each with ``plan`` and ``run``."""
