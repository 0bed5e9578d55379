# @package _global_
# What the scikit-learn baselines share. A list is searched by cross-validation by cell.
defaults:
  - soc
  - _self_

model:
  _target_: eisdl.models.baselines.learner.Baseline
  method: ???
  features: [real_imag]
  normalise: [zscore]
  threshold: [0]
  settings: {}
  by_temperature: false
  inner_folds: 3
  max_spectra: null
  # For the feature sets circuit and log_circuit. With no circuit, it is energy2023.
  circuit: ${circuit}
  weighting: modulus
  bounds: {}
