"""`soc_physics`: a discriminant in closed form, a network by gradient, and their blend."""
