"""Saving and loading a density."""
