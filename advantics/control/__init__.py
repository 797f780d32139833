"""The core: sequence, setpoints, limits and interlocks. No I/O, no clock."""
