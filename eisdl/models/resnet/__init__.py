"""`resnet18`: a classifier of Nyquist images."""
