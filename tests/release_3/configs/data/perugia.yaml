name: perugia
simulated: false
circuit: energy2023 # an ECM model's circuit, unless circuit= names another
load:
  _target_: eisdl.datasets.perugia.load
