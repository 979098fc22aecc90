"""Training pictures from a mesh. Views are traced once, and each step makes new scenes of them."""
