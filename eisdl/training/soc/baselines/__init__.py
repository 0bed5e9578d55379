"""The scikit-learn baselines, as learners of the SOC task."""
