"""The paper's problem, with given weights or `slack`."""
