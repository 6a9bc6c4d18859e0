"""Approximate inverse Hessians learned from the steps taken."""
