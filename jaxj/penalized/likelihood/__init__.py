"""What was observed, as a function of the log-density on a mesh."""
