_target_: eisdl.networks.inputs.Raw
