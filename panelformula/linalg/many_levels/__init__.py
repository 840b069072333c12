"""The many levels layer."""
