"""Architectures: plain torch modules that any task can train, and how one is named and found."""
