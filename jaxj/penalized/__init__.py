"""The penalized maximum likelihood estimator."""
