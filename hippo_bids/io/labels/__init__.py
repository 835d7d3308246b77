"""What any tool's label images mean, and whether they fit the participant."""
