_target_: eisdl.networks.transformer.Transformer
width: 32
depth: 1
heads: 2
patch: 4
