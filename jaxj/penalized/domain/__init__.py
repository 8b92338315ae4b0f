"""Where the density lives: the box around a sample, and a mesh for it."""
