"""`model=network`: any label from any architecture."""
