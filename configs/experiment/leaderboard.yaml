# @package _global_
# Any model of a label on every public task, with the fixed folds in benchmark/:
#   eisdl train -m experiment=leaderboard model=state,soc_linear hydra.sweep.dir=outputs/board
#   eisdl compare outputs/board
defaults:
  - override /model: state
  - override /logger: csv

task:
  refit: false # only the scores are wanted

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      benchmark: perugia_soc,lfp_soc,panasonic_soc,zhang_soh,zhang_life,nrel_soh,uct_soc,uct_temperature
