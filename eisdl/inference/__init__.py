"""Saved models: load, predict, calibrate and export."""
