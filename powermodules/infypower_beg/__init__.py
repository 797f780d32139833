"""InfyPower BEG bidirectional modules."""
