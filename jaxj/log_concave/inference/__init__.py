"""Bands, tests and ROC curves from log-concave fits in one dimension."""
