"""A participant's page, and its figures by stage."""
