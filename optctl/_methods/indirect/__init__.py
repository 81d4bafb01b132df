"""The methods that work on the necessary conditions and on switching times (McIntyre)."""
