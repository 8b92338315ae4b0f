"""What all estimators share: the result, its warnings, option checks and progress."""
