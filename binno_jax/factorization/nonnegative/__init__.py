"""The default nonnegative fit, which learns its shrinkage and its zeros from the data."""
