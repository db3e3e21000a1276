"""What a sensor records: layouts, levels, noise and exposure."""
