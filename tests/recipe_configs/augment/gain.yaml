_target_: own_parts.Gain
sd: 0.01
