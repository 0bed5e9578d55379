_target_: own_parts.Admittance
