name: nrel
simulated: false
load:
  _target_: eisdl.datasets.nrel.load
  # 66 rows share four spectra, which would leak across a split by cell.
  drop_copies: true
