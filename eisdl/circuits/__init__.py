"""Circuit strings, their elements, and their impedance in NumPy and torch."""
