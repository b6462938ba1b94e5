"""Reading and checking tables, coordinates, and formulas."""
