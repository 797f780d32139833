"""Configuration, buses and the real-time loop."""
