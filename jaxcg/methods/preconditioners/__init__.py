"""Approximate inverse Hessians. `choice.py` has the table of them."""
