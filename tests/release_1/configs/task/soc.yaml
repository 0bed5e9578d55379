# @package _global_
# What all SOC models share. A model's own YAML adds `model`, its learner.
task:
  _target_: eisdl.training.soc.task.train_soc
  protocol: holdout # or ensemble, or leave_one_cell_out
  class_width: null # 10 scores classes that round the label up to the next 10
  discrete: null # true for classes, false for regression; null decides from the labels
  shuffle_labels: false # a control: accuracy must fall to chance

split:
  new_measurement: null # spectra of a training cell to test on, such as {cell:A,cycle:8}
  test_only: null # score only these spectra of the test cells, such as {cycle:[4,5]}

objective:
  metric: val_mae
  direction: minimize
