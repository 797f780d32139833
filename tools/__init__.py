"""Development tools: benchmarks and the SocketCAN virtual machine."""
