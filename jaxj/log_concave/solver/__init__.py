"""Maximizing the likelihood over concave log-densities, on the host in float64."""
