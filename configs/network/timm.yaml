_target_: eisdl.networks.timm.Timm
backbone: resnet18 # any timm name
weights: null # hub, or a local timm or torchvision file
