name: uct
simulated: false
circuit: lead_acid # an ECM model's circuit, unless circuit= names another
load:
  _target_: eisdl.datasets.uct.load
