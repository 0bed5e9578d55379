"""Batched Levenberg-Marquardt, starting points and standard errors. Needs no torch."""
