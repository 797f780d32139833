"""ChargingSession, session events, energy and charging modes. No I/O, no clock."""
