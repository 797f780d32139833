"""A simulated power stage, insulation monitor and battery."""
