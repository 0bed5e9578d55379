_target_: eisdl.networks.mlp.Mlp
width: 128
depth: 3
