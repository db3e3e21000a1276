"""From files and arrays to frames and their pixels."""
