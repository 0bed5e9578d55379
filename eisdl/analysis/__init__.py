"""Lin-KK, projections and correlations."""
