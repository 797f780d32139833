"""InfyPower REG rectifiers."""
