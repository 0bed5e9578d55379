"""Networks that give a circuit's parameters: `ecm_unsupervised` and `ecm_supervised`."""
