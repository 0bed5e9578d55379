_target_: eisdl.networks.inputs.Polar
