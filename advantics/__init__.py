"""Customer controller for DC chargers built on an Advantics charge controller."""
