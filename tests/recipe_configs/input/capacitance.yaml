_target_: own_parts.capacitance
scale: 1.0e-6
