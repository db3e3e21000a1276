"""What readers and writers share: opening files, TIFF and DNG tags, and text as people type it."""
