_target_: eisdl.networks.lstm.Lstm
width: 32
depth: 1
