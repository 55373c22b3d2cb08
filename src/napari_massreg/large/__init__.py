"""Register images past memory: read, solve and write them block by block (see docs/large.md)."""
