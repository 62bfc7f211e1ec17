"""Reading matrices and clips from users' files, and writing tables and videos."""

from binno_jax.io.video import Clip, read_frames, write_video

__all__ = ["Clip", "read_frames", "write_video"]
