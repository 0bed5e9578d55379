name: zhang
simulated: false
load:
  _target_: eisdl.datasets.zhang.load
  capacity: true # adds capacity_mah, soh and cycles_left, if their files were downloaded
