"""What `batch` adds to a merge: finding the brackets of a card, and the series that share a scale."""
