"""The diagnostics layer."""
