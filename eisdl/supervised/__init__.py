"""What all models of a label share: target, protocols, metrics, novelty and ensembles."""
