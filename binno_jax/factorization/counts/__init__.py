"""The lower level for counts: maximum likelihood under the Poisson loss."""
