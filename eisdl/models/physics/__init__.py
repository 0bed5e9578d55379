"""`soc_physics`: an atlas in closed form, a network by gradient, and their blend."""
