"""The estimators that `binno_jax.sklearn` exports."""

from binno_jax._core.optional import require

require("sklearn", "sklearn")
