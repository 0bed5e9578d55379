name: panasonic
simulated: false
load:
  _target_: eisdl.datasets.panasonic.load
