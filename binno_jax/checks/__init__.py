"""Analytic derivatives and descent conditions, compared with autodiff."""
