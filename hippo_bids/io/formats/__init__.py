"""File formats, whatever the file is for: NIfTI, GIFTI, TCK, tables, text and transforms."""
