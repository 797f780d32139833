"""A simulated Advantics controller and vehicle, and the scenarios they play."""
