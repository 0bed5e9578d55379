_target_: eisdl.networks.inputs.Nyquist
size: 32 # in pixels
axes: zoomed # or fixed, or normalised
