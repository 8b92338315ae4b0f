"""Questions about a law, answered on plain arrays: moments, quantiles, regions and slices."""
