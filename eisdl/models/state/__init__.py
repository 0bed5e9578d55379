"""`state`: a blend of two forests, a kernel regression and `discriminant`, for any label.

To predict, `features` turns a spectrum and its inputs into numbers, and the `members` each answer.
`network` joins these and their blend into one torch module, and `model` saves it. `learner` trains
it, through `member_fitting`.
"""
