"""The data of the paper's experiments: generated, or read from public data sets."""

from binno_jax.datasets.retail import online_retail
from binno_jax.datasets.synthetic import corrupt, moving_square, planted, synthetic_market
from binno_jax.datasets.traffic import traffic_clips

__all__ = [
    "corrupt",
    "moving_square",
    "online_retail",
    "planted",
    "synthetic_market",
    "traffic_clips",
]
