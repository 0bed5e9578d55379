"""Benchmarks and paper reproductions. Run one as `python -m scripts.benchmarks.fit`."""
