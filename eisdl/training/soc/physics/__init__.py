"""Training `soc_physics`: the atlas in closed form, the network by gradient, then the blend."""
