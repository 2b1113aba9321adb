"""Each function here prepares what the template of the same name shows."""
