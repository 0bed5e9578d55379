"""The DRT with a prior that a network gives, and the choice between it and the solver."""
