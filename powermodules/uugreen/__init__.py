"""UUGreenPower UR rectifiers."""
