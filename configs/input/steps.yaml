_target_: eisdl.networks.inputs.Steps
points: ${oc.select:model.points,16}
