"""The process around the package: threads, atomic files and torch's private names."""
