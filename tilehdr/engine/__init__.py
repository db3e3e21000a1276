"""The plan, the memory budget, the stages and where they run."""
