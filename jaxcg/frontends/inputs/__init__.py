"""Checks what the user typed, and puts it in the form that the core takes."""
