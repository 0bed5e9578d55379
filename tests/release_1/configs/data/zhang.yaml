name: zhang
simulated: false
load:
  _target_: eisdl.datasets.zhang.load
