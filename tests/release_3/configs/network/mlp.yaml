_target_: eisdl.networks.mlp.Mlp
width: 64
depth: 3
