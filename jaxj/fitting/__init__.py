"""What all estimators share: the result, its warnings and progress."""
