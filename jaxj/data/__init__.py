"""From what a user passes to one checked sample, and to its sums on a mesh."""
