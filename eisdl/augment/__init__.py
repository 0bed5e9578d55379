"""Synthetic circuits, measurement noise and cell-to-cell variation."""
