_target_: eisdl.networks.cnn1d.Cnn1d
width: 32
depth: 2
