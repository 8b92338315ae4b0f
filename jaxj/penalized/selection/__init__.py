"""Choosing a penalty's weights and prior mean, by the Laplace evidence."""
