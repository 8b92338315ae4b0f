"""A response in several columns, given categories: the pooled fit, tilted for each group."""
