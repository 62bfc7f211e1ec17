"""Splitting a clip from a fixed camera into background and foreground.

All is learnt from at most 192 evenly spaced frames, shrunk to at most 80,000 pixels.

1. **Shake.** Phase correlation finds each frame's shift, which is used only if it improves the
   match over most of the picture.
2. **Level.** A pixel starts from the median of the frames in which its surroundings move least, as
   in LaBGen, so a crowd may hide it most of the time.
3. **Light.** Each frame gets a gain and an offset. A further pattern in time is added only if most
   of the picture follows it, if a tenth does and keeps its texture (a lamp, not an object), or if
   it repeats in pixels that never rest (an escalator). `factorize` cannot choose these patterns,
   since it would make a crowd a component.
4. **Fit.** Every pixel, and later every frame, is fitted by least squares on the values within
   three noise levels. Up to 64 whole frames restore the detail of a shrunken background.
5. **Ghosts.** An object that stands for most of the clip has been learnt as background. Its place
   is refitted if its outline is an edge in the background and not in the frame, or if the
   background's patch is seen moving to or from it, perhaps in the frames near the clip's ends.
   This can fail within about eight noise levels.
6. **Mask.** A pixel's limit grows with its usual difference and with the objects' contrast, and its
   neighbours move it. Narrow gaps are closed. A dimmed pixel that keeps its hue or texture is a
   shadow, unless it has lost over 60% of the light. The outline is then redrawn at full size.
"""

from binno_jax.video.separation import Separation, separate

__all__ = ["Separation", "separate"]
