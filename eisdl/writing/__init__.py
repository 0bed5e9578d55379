"""Writing results: whole files or none, and tables in each format."""
