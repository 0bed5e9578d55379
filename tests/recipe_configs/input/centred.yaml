_target_: own_parts.Centred
