"""Checking a user's rows, and passing over them wherever they lie."""
