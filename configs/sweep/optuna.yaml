# An Optuna search. Give the space on the command line, as in "optimizer.lr=interval(1e-4,1e-2)".
trials: 20
parallel: 1 # trials launched at once, for the joblib and submitit launchers
seed: 0
space: {}
