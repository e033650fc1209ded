"""The tests. Every rank runs every one; conftest.py has the fixtures and markers."""
