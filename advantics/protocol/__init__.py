"""Advantics Generic EVSE CAN interface v3: frames to typed messages and back."""
