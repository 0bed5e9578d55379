"""The model families, one folder each, with the same file names for the same jobs."""
