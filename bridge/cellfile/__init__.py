"""The cell file: its text, its schema and the design that it describes."""
