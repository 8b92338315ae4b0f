"""The sums under J. Each method takes the nodes as gaps below the largest."""
