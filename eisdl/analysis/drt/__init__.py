"""The distribution of relaxation times (DRT) as a linear problem, and its regularised solver."""
