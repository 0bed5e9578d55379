"""`state`: a blend of two forests, a kernel regression and `soc_physics`, for any label.

To predict, `features` turns a spectrum and its `inputs` into numbers, the `members` each answer,
and `blend` makes one estimate with an interval. `network` joins these into one torch module, and
`model` saves it. `learner` trains it, through `member_fitting` and `blend_fitting`.

`model=network` shares the features, the blend and `blended_model`.
"""
