"""The run file: its tables, the files that it names, and the `Setup` that they make."""
