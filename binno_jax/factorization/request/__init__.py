"""The options of a fit, checked once; its working units; padding."""
