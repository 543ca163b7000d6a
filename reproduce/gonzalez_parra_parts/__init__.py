"""The sections of reproduce/gonzalez_parra.py."""
