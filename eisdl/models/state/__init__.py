"""`state`: forests, kernels, networks and `soc_physics`, blended on held-out training cells."""
