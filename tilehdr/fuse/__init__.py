"""From a warped stack to one radiance image, on arrays."""
