"""The scikit-learn baselines, for any label."""
