"""All that we know of each accelerator code: its conventions, its process and its reader.

`table.py` registers them. Each reader declares which attributes it understands and which do nothing. Any
other attribute that differs from its default is listed in `Lattice.losses`.
"""
