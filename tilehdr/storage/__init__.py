"""The zarr work store: its layout, its version and what is done."""
