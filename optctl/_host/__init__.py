"""Answering at once: what runs on the host in the place of a program that is not yet compiled."""
