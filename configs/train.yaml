# Later entries win: a model picks its own data and epochs, and an experiment may change anything.
defaults:
  - _self_
  - data: null
  - augment: null
  - input: null
  - network: null
  - loss: null
  - optimizer: null
  - scheduler: null
  - trainer: cpu
  - logger: wandb
  - callbacks: default
  - model: ecm_unsupervised
  - benchmark: null
  - experiment: null
  - sweep: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
circuit: null # best, a preset, or a string in inner quotes: "circuit='R0-p(R1,C1)'"
target: soc # the label that a model such as state learns, or several: "target=[soc,soh]"
init: null # a run folder, whose weights a network starts from
freeze: null # of those: true for all but the last layer, a count of layers, or their names
split:
  test_cells: [] # empty: the last test_fraction of the cells
  test_fraction: 0.2
  test_where: null # instead, the cells that have this value of a label, such as {temperature_c:45}
class_weights: null # in a network's loss: balanced, or a weight by class, such as {defect:5}
threads: null # torch's CPU threads; null leaves the choice to torch
plugins: [] # your own .py files or modules, imported first; the same as --plugin
resume: null # the folder of a run or sweep to continue

hydra:
  output_subdir: null
  job:
    name: train
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: ${hydra.run.dir}
