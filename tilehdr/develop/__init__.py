"""From radiance to a picture: demosaic, colour and tone mapping, on arrays."""
