"""The sections of reproduce/khalsaraei.py that go beyond the paper's claims."""
