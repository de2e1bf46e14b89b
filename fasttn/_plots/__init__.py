"""Pictures of a network: SVG for notebooks, and matplotlib figures."""
