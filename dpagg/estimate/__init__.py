"""Noisy measurements in, values out. This is post-processing: nothing here sees a summary, so none of it can leak."""
