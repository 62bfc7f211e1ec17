"""The default lower level for factors of either sign: variational Bayes, then zeros."""
