"""The methods. Each is a file or a folder, and sees only the canonical form."""
