"""Winline UXR rectifiers."""
