"""One module a stage, each with ``plan`` and ``run``."""
