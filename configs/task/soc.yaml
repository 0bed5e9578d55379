# @package _global_
# What all models of a label share. A model's own YAML adds `model`, its learner.
task:
  _target_: eisdl.supervised.task.train_supervised
  protocol: holdout # or ensemble, k_fold or leave_one_cell_out
  refit: false # true scores on the held-out cells, then saves a model of all the cells
  class_width: null # 10 scores classes that round the label up to the next 10
  discrete: null # true for classes, false for regression; null decides from the labels
  history: null # first: also read each cell's first spectrum. first_labelled: and its label
  shuffle_labels: false # a control: accuracy must fall to chance

split:
  folds: null # at most this many folds; null is 5 for k_fold, and one a cell for ensemble
  group_by: cell # or another label whose groups stay together, such as a test condition
  score_copies: false # true also scores test spectra that are copies of training ones
  new_measurement: null # spectra of a training cell to test on, such as {cell:A,cycle:8}
  test_only: null # score only these spectra of the test cells, such as {cycle:[4,5]}

objective:
  metric: val_mae
  direction: minimize
