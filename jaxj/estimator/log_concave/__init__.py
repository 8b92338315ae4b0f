"""Log-concave maximum likelihood. Shapes change at every step, so the host drives it."""
