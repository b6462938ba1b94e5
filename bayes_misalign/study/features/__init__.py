"""The functions of the fields that a formula asks for, and their expectations."""
