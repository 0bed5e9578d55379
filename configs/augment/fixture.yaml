_target_: eisdl.FixtureVariation
contacts: 0.01 # of the least |Z|
leads: 0.01 # of |Z| at the top frequency
