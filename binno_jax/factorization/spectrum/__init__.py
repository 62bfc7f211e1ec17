"""The truncated SVD, the first look at the data, and the certificate."""
