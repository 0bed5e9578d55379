"""The saved format, and export."""
