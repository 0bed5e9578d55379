"""Levenberg-Marquardt as vector code for this CPU, generated through LLVM. See docs/solver.md."""
