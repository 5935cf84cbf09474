"""How often users end in their true segment. Each study prints a table of docs/accuracy.md."""
