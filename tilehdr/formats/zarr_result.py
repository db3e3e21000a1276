"""What reading and writing a merged result as a zarr group agree on."""

from dataclasses import fields

from tilehdr.sensor.radiance import Radiance

FORMAT_VERSION = 1
ARRAY, COVERAGE = "radiance", "coverage"
LOST = 255  # what a lost chunk of the coverage reads as
# What the `tilehdr` attribute holds.
DESCRIBED = tuple(field.name for field in fields(Radiance) if field.name not in ("pixels", COVERAGE))
