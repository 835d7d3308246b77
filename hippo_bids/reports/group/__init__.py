"""The group's page and its figures."""
