"""What a fit minimises. `registry.py` lists the criteria."""
