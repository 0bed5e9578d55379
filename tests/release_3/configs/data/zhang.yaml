name: zhang
simulated: false
load:
  _target_: eisdl.datasets.zhang.load
  capacity: true # adds capacity_mah and soh, if their files were downloaded
