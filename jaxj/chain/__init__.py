"""The law of a whole table: a chain of each column given those before it."""
