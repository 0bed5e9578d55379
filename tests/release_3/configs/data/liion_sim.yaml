name: liion_sim
simulated: true
load:
  _target_: eisdl.datasets.liion_sim.load
  cells: 6
  cycles: 4
  seed: 0
