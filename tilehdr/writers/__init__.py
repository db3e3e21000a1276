"""From merged light to files, one module for each format."""
