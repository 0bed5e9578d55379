"""`discriminant`: a discriminant in closed form, a network by gradient, and their blend."""
