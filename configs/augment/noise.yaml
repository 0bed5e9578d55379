_target_: eisdl.MeasurementNoise
relative: 0.002 # of |Z|
ohm: 0.0
