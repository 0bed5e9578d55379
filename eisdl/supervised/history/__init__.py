"""`task.history`: estimating a label from a cell's change since its first check-up.

The same learner trains twice: on the spectra as they are, and on each spectrum's change. learner.py
trains the two, trust.py weighs them, and model.py answers. ../firsts.py finds the first check-ups.
"""
