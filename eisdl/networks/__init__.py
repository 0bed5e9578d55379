"""Plain torch modules, and the Nyquist renderer."""
