name: perugia
simulated: false
load:
  _target_: eisdl.datasets.perugia.load
