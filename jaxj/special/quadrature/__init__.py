"""The sums under J. Each method has `value(y, store)` and `value_and_mean(y, store)`, for rows of
nodes. The mean is ∇ log J."""
