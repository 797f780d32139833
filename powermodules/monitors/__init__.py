"""Insulation monitors on Modbus RTU."""
