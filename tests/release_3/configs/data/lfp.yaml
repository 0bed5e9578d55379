name: lfp
simulated: false
load:
  _target_: eisdl.datasets.lfp.load
  # B01/Test_2 is a copy of B04/Test_1, and would leak across a split by cell.
  drop_copies: true
