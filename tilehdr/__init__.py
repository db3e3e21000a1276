"""Merge exposure-bracketed RAW frames into one denoised, ghost-free HDR image."""
