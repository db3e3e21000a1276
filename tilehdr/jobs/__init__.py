"""Each job, as the list of its stages."""
