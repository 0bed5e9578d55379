# The same, and which of the built-in architectures, at which size.
defaults:
  - network

trials: 40
space:
  network: choice(mlp,cnn1d,lstm,transformer)
  network.width: choice(16,32,64,128)
  network.depth: choice(1,2,3)
