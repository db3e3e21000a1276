"""The HTML page that shows what a merge did."""
