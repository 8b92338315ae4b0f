"""The log-concave estimator, its smoothed form, mixtures and inference."""
