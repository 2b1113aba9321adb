"""The inforce: planned once over the whole book, then read a partition at a time."""
