"""Frames, facets, triangulations and point location, on plain arrays."""
