"""Fitting circuits to many spectra at once, with no guess. Needs no torch.

Read `problem` first: it has the terms that all the others use. Then `numpy_solver` has the method,
Levenberg-Marquardt. `solver` runs either that or its compiled twin in `kernel`, which can be left
for last. `fit.fit` checks its options, and `model`, which can be saved, goes through these steps:

1. `points` applies the window and drops `outliers`. `validity` judges each spectrum by `linkk`.
2. For "best", `selection` chooses a circuit on a `sample`: `stepwise` walks the `candidates`, and
   `pooling` scores each by its `evidence` under the `physical_prior`. `ranking` picks among the
   close ones, for `choice_text`. The winner gets a `batch_prior`. For "auto" or a list,
   `per_spectrum` chooses and fits for each spectrum instead.
3. `batch` fits the circuit: `search` runs the solver from many `starts`. Without a prior,
   `physical_bounds` then settles ties. `sharing` goes on from those fits, if values are shared.
4. `results` makes the table, with `covariance` and `time_constants`. `misfit` gives the advice.

In shapes, N counts spectra, F frequencies and P parameters. J counts jobs: a job is one spectrum
fitted from one start. A spectrum of F points holds 2F real *numbers*. A prior is made of
linear *forms* of the coordinates, and counts R0 from an *anchor*: `physical_prior` defines both.
"""
