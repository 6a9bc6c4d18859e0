"""From a user's call to a `Problem`. `assembler.py` is the way in."""
