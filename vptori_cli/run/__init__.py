"""One run: from its spec through the engines to its file. Resuming, memory, and the tori of a saved run."""
