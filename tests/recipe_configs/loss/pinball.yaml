_target_: own_parts.Pinball
quantile: 0.5
