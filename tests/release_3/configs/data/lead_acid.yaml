name: lead_acid
simulated: true
circuit: lead_acid # an ECM model's circuit, unless circuit= names another
load:
  _target_: eisdl.datasets.lead_acid.load
published: # for experiment=ecm_paper_recipe; by default, references are fitted
  references:
    _target_: eisdl.datasets.lead_acid.table
  ranges:
    L1: [0.5e-6, 2.0e-6]
