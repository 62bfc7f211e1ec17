"""Reading matrices and clips from users' files, and writing tables and videos."""

from binno_jax.io._result import Matrix
from binno_jax.io.matrix import read_matrix
from binno_jax.io.tables.write import write_table
from binno_jax.io.video import Clip, read_frames, write_video

__all__ = ["Clip", "Matrix", "read_frames", "read_matrix", "write_table", "write_video"]
