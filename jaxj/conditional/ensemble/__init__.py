"""A response on a line, given covariates of any kind: an ensemble of small networks."""
