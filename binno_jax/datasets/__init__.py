"""The data of the paper's experiments: generated, or read from public data sets."""

from binno_jax.datasets.synthetic import corrupt, moving_square, planted, synthetic_market

__all__ = ["corrupt", "moving_square", "planted", "synthetic_market"]
