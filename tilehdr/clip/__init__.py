"""A clip as windows of frames: its footage, its cycle of exposures, its cuts and its tone."""
