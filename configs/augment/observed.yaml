_target_: eisdl.ObservedVariation
spread: 0.8 # times the spread between training spectra that share a label
