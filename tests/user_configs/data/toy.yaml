name: toy
simulated: true
load:
  _target_: toy_data.resistors
  count: 80
