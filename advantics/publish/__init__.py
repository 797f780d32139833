"""The MASH server and client, and the store."""
