"""`python -m binno_jax` is the `binno` command."""

from binno_jax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
