"""Progress bars and optional imports."""
