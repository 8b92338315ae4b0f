"""Data checks, likelihoods, penalties, the optax loop, and the log-concave fits."""
