_target_: eisdl.CircuitVariation
circuit: two_arc
spread: 0.02 # relative, on each parameter
